/* The equilibria are a product of two polytopes, so each player's nearest strategy is a projection of its own.
 *
 * At the answer z there are multipliers u for which z − x₀ + F(u) is level on the actions that z plays. The
 * witness is t·ẑ + u for the vertex ẑ, with t so large that it is non-negative and keeps the other actions out.
 */

#include "nearest.h"

#include "polyhedron.h"

static const double FACE_TOLERANCE = 1e-13;

/* The projection may take cubic time in the tied actions, and an interior-point method takes n·m·min(n, m). */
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
static bool project_on_face(const Vertex *vertex, const Game *game, int p, int ties, const double *anchor, double *z,
                            double *u) {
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

/* The game's unit, unless payoffs that no tied action meets have inflated it. */
static double unit_of_ties(const Vertex *vertex, const Game *game) {
    double size = vertex->units.payoff;
    for (int a = 0; a < game->actions; a++) size = vertex->regrets[a] == 0 ? greater(vertex->sizes[a], size) : size;
    return game->unit > 0 ? lesser(game->unit, 4 * size) : 1;
}

/* Turn u into the witness. The limits on t and u are those of `solve_at_vertex`, in crossover/vertex.py. */
static bool complete_witness(Vertex *vertex, Game *game, const double *anchor, const double *z, double *u) {
    double *reduced_costs = vertex->move, *offset = vertex->guess;
    for (int p = 0; p < 2; p++) {
        const int first = game->first[p], size = game->size[p];
        add_multiple(u + first, -sum(u + first, size), vertex->z + first, size);
    }
    write_offset(game, z, anchor, offset);
    game_losses(game, u, reduced_costs);
    game_level(game, z, reduced_costs);
    const double unit = unit_of_ties(vertex, game);
    double t = 0.5 / unit, largest = 0;
    for (int a = 0; a < game->actions; a++) {
        const double margin = greater(vertex->regrets[a] - 4 * game->epsilon * unit, DBL_MIN);
        if (vertex->z[a] > 0) t = greater(-u[a] / vertex->z[a], t);
        else if (vertex->regrets[a] > 0) t = greater(-(reduced_costs[a] + offset[a]) / margin, t);
        largest = greater(fabs(u[a]), largest);
    }
    t *= 2;
    add_multiple(u, t, vertex->z, game->actions);
    const double sensitivity = greater(1e-8 * t, 1e3 * game->epsilon * largest);
    return sensitivity * unit <= greater(1, sqrt(dot(anchor, anchor, game->actions)));
}

bool nearest_find(Vertex *vertex, Game *game, const double *anchor, double *z, double *witness) {
    copy(z, vertex->z, game->actions);
    write_offset(game, z, anchor, vertex->guess);
    vertex_cancel(vertex, game, vertex->guess, witness);
    for (int p = 0; p < 2; p++) {
        int ties = 0;
        for (int a = 0; a < game->size[p]; a++) ties += vertex->regrets[game->first[p] + a] == 0;
        if (is_unique(vertex, p, ties)) continue;
        if (!is_affordable(game, ties) || !project_on_face(vertex, game, p, ties, anchor, z, witness)) return false;
        vertex_clean(vertex, game, z);
    }
    return complete_witness(vertex, game, anchor, z, witness);
}
