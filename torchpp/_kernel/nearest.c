/* The equilibria are a product of two polytopes, so each player has a projection of their own to make.
 *
 * At the answer z there are multipliers u for which z − x₀ + F(u) is level on the actions that z plays. The
 * witness is t·ẑ + u for the vertex ẑ, with t large enough to be non-negative and keep other actions out.
 */

#include "nearest.h"

#include "polyhedron.h"

static const double FACE_TOLERANCE = 1e-13;

/* The projection may take cubic time in the tied actions. The tensor path takes n·m·min(n, m). */
static bool is_affordable(const Game *game, double ties) {
    const double n = game->size[0], m = game->size[1];
    return ties * ties * ties <= 2e7 + 25 * n * m * lesser(n, m);
}

/* Whether the vertex shows that player p has no other optimal strategy. */
static bool is_unique(const Vertex *vertex, int p, int ties) {
    for (int k = 0; k < vertex->rank; k++)
        if (vertex->z[vertex->basis[1 - p][k]] == 0) return false;
    return ties == vertex->rank;
}

/* Player p's optimal strategies, on the tied actions. Row 0 is the sum, and each other row is a reply. */
typedef struct {
    int *tied, *replies;
    double *normals, *limits, *divisors, *origin;
} Face;

/* No reply may gain more than its regret at the vertex, and one that is played there may not lose. */
static Polyhedron describe_face(Face *face, const Vertex *vertex, const Game *game, int p, int ties) {
    const int first = game->first[1 - p], replies = game->size[1 - p];
    const double *own = vertex->z + game->first[p], *other = vertex->z + first;
    const double value = dot(game_line(game, 1 - p, argmax(other, replies)), own, game->size[p]);
    Polyhedron set = {ties, 1, 0, face->normals, face->limits, FACE_TOLERANCE};
    for (int k = 0; k < ties; k++) {
        face->origin[k] = own[face->tied[k]];
        face->normals[k] = 1;
    }
    face->limits[0] = 1;
    for (int played = 1; played >= 0; played--) {
        for (int b = 0; b < replies; b++) {
            if ((other[b] > 0) != played) continue;
            const double *line = game_line(game, 1 - p, b);
            double *normal = face->normals + set.rows * ties, divisor = vertex->units.payoff;
            for (int k = 0; k < ties; k++) {
                normal[k] = line[face->tied[k]] - value;
                divisor = greater(fabs(normal[k]), divisor);
            }
            divide(normal, divisor, ties);
            face->limits[set.rows] = dot(normal, face->origin, ties) + vertex->regrets[first + b] / divisor;
            face->divisors[set.rows] = divisor;
            face->replies[set.rows++] = first + b;
        }
        if (played) set.equations = set.rows;
    }
    return set;
}

/* Write player p's part of z, and the opponent's part of u. */
static bool project_on_face(const Vertex *vertex, const Game *game, int p, int ties, const double *anchor,
                            double *z, double *u) {
    const int first = game->first[p], rows = 1 + game->size[1 - p];
    Pool pool = {0};
    Face face = {.tied = pool_ints(&pool, ties), .replies = pool_ints(&pool, rows)};
    face.normals = pool_doubles(&pool, rows * ties);
    face.limits = pool_doubles(&pool, rows);
    face.divisors = pool_doubles(&pool, rows);
    face.origin = pool_doubles(&pool, ties);
    double *x = pool_doubles(&pool, ties), *multipliers = pool_doubles(&pool, rows);
    bool found = !pool.failed;
    if (found) {
        for (int a = 0, k = 0; a < game->size[p]; a++)
            if (vertex->regrets[first + a] == 0) face.tied[k++] = a;
        for (int k = 0; k < ties; k++) x[k] = anchor[first + face.tied[k]];
        const Polyhedron set = describe_face(&face, vertex, game, p, ties);
        found = polyhedron_project(&set, x, multipliers);
    }
    if (found) {
        /* If the vertex is the answer, keep its digits. */
        if (distance(x, face.origin, ties) > FACE_TOLERANCE)
            for (int k = 0; k < ties; k++) z[first + face.tied[k]] = x[k];
        for (int row = 1; row < rows; row++) u[face.replies[row]] = multipliers[row] / face.divisors[row];
    }
    pool_free(&pool);
    return found;
}

/* z − x₀, less each player's mean of it. */
static void write_offset(const Game *game, const double *z, const double *anchor, double *offset) {
    for (int a = 0; a < game->actions; a++) offset[a] = z[a] - anchor[a];
    game_level(game, z, offset);
}

/* The weight on an action that moves no reply's payoff by more than `blur` of the value's size. */
static double blurred_weight(const Vertex *vertex, const Game *game, int action, double blur) {
    if (vertex->z[action] > 1e3 * blur) return 0;
    const int p = game_player(game, action);
    const double *line = game_line(game, p, action - game->first[p]);
    double largest = vertex->units.payoff;
    for (int k = 0; k < vertex->rank; k++)
        largest = greater(fabs(line[vertex->basis[1 - p][k] - game->first[1 - p]]), largest);
    return blur * vertex->units.payoff / largest;
}

/* Turn u into the witness. Where only the last digits of the payoffs make z the nearest, t or u comes out
 * huge. The limits on them follow `solve_at_vertex`, in crossover/vertex.py. */
static bool complete_witness(Vertex *vertex, Game *game, const double *anchor, const double *z, double *u) {
    double *reduced_costs = vertex->move, *offset = vertex->guess;
    for (int p = 0; p < 2; p++) {
        const int first = game->first[p], size = game->size[p];
        add_multiple(u + first, -sum(u + first, size), vertex->z + first, size);
    }
    write_offset(game, z, anchor, offset);
    game_losses(game, u, reduced_costs);
    game_level(game, z, reduced_costs);
    /* Huge payoffs that the vertex hardly meets can inflate the game's unit. */
    const double unit = lesser(game->unit, 4 * vertex->units.payoff), blur = 4 * game->epsilon;
    double t = 0, largest_u = 0, largest_tie = unit;
    for (int a = 0; a < game->actions; a++) {
        const double weight = vertex->z[a], regret = vertex->regrets[a];
        if (weight > 0)
            t = greater(-u[a] / greater(weight - blurred_weight(vertex, game, a, blur), DBL_MIN), t);
        if (regret > 0)
            t = greater(-(reduced_costs[a] + offset[a]) / greater(regret - blur * unit, DBL_MIN), t);
        else largest_tie = greater(vertex->sizes[a], largest_tie);
        largest_u = greater(fabs(u[a]), largest_u);
    }
    t = greater(2 * t, largest_tie > 0 ? 1 / largest_tie : 0);
    add_multiple(u, t, vertex->z, game->actions);
    const double sensitivity = unit * greater(1e-8 * t, 1e3 * game->epsilon * largest_u);
    /* The distance bound multiplies the rounding of each tie by t. */
    const double rounding = 1e4 * DBL_EPSILON * t * largest_tie;
    return greater(sensitivity, rounding) <= greater(1, sqrt(dot(anchor, anchor, game->actions)));
}

bool nearest_find(Vertex *vertex, Game *game, const double *anchor, double *z, double *witness) {
    copy(z, vertex->z, game->actions);
    write_offset(game, z, anchor, vertex->guess);
    vertex_cancel(vertex, game, vertex->guess, witness);
    for (int p = 0; p < 2; p++) {
        int ties = 0;
        for (int a = 0; a < game->size[p]; a++) ties += vertex->regrets[game->first[p] + a] == 0;
        if (is_unique(vertex, p, ties)) continue;
        if (!is_affordable(game, ties) || !project_on_face(vertex, game, p, ties, anchor, z, witness))
            return false;
        vertex_clean(vertex, game, z);
    }
    return complete_witness(vertex, game, anchor, z, witness);
}
