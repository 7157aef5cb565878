#include "vertex.h"

/* In the tableau's units. */
static const double NEGLIGIBLE_WEIGHT = 2e-13;
/* Measured: from a start that is further off, the pivots are more than from scratch. */
static const double CLOSE_SHARE = 0.08;
/* Each attempt after the first makes a fresh tableau from the last basis, in units that suit it. */
enum { MOST_ATTEMPTS = 5, MOST_REFINEMENTS = 4 };

void vertex_allocate(Vertex *vertex, Pool *pool, const Game *game) {
    const int most_rank = game->size[0] < game->size[1] ? game->size[0] : game->size[1];
    double **vectors[] = {&vertex->z,    &vertex->regrets, &vertex->sizes,       &vertex->guess,
                          &vertex->move, &vertex->packed,  &vertex->units.weight};
    for (size_t k = 0; k < sizeof vectors / sizeof *vectors; k++)
        *vectors[k] = pool_doubles(pool, game->actions);
    for (int p = 0; p < 2; p++) vertex->basis[p] = pool_ints(pool, most_rank);
    vertex->inverse = pool_doubles(pool, most_rank * most_rank);
    tableau_allocate(&vertex->tableau, pool, game);
}

/* Take the basis, its weights and its inverse out of the tableau's units. */
static void read_tableau(Vertex *vertex, const Game *game) {
    const Tableau *t = &vertex->tableau;
    const double *unit = vertex->units.weight;
    const int p = vertex->owner = t->player;
    int *own = vertex->basis[p], *other = vertex->basis[1 - p], rank = 0;
    /* At first these hold places in the tableau. An exchange keeps the two counts equal. */
    for (int i = 0; i < t->height; i++)
        if (game_player(game, t->basic[i]) == p) own[rank++] = i;
    for (int j = 0, k = 0; j < t->width; j++)
        if (game_player(game, t->nonbasic[j]) != p) other[k++] = j;
    for (int i = 0; i < rank; i++) {
        const double *row = t->entries + own[i] * t->stride,
                     factor = unit[t->basic[own[i]]] / vertex->units.payoff;
        for (int j = 0; j < rank; j++)
            vertex->inverse[i * rank + j] = row[other[j]] * unit[t->nonbasic[other[j]]] * factor;
    }
    clear(vertex->z, game->actions);
    for (int k = 0; k < rank; k++) {
        const int a = t->basic[own[k]], b = t->nonbasic[other[k]];
        vertex->z[a] = t->values[own[k]] * unit[a];
        vertex->z[b] = t->costs[other[k]] * unit[b];
        own[k] = a;
        other[k] = b;
    }
    vertex->rank = rank;
}

void vertex_cancel(Vertex *vertex, const Game *game, const double *excess, double *move) {
    const int rank = vertex->rank, *own = vertex->basis[vertex->owner],
              *other = vertex->basis[1 - vertex->owner];
    double *others_excess = vertex->packed, *others_move = vertex->packed + rank;
    for (int k = 0; k < rank; k++) others_excess[k] = excess[other[k]];
    clear(others_move, rank);
    clear(move, game->actions);
    for (int k = 0; k < rank; k++) {
        const double *row = vertex->inverse + k * rank;
        move[own[k]] = dot(row, others_excess, rank);
        add_multiple(others_move, -excess[own[k]], row, rank);
    }
    for (int k = 0; k < rank; k++) move[other[k]] = others_move[k];
}

void vertex_clean(const Vertex *vertex, const Game *game, double *z) {
    for (int a = 0; a < game->actions; a++)
        z[a] = z[a] > NEGLIGIBLE_WEIGHT * vertex->units.weight[a] ? z[a] : 0;
    game_normalise(game, z);
}

/* Against each player's own strategy, so they may be negative. */
static void find_regrets(Game *game, const double *z, double *regrets) {
    game_losses(game, z, regrets);
    game_level(game, z, regrets);
}

/* Iterative refinement. Returns the size of the sum that gives the value. */
static double refine(Vertex *vertex, Game *game) {
    double *z = vertex->z, of_value = 0;
    find_regrets(game, z, vertex->regrets);
    for (int round = 0, settled = false; round < MOST_REFINEMENTS && !settled; round++) {
        vertex_cancel(vertex, game, vertex->regrets, vertex->move);
        add_multiple(z, 1, vertex->move, game->actions);
        vertex_clean(vertex, game, z);
        find_regrets(game, z, vertex->regrets);
        game_sizes(game, z, vertex->sizes);
        of_value = dot(z, vertex->sizes, game->size[0]);
        settled = true;
        for (int p = 0; p < 2; p++)
            for (int k = 0; k < vertex->rank; k++) {
                const int a = vertex->basis[p][k];
                settled &= fabs(vertex->regrets[a]) <= 8 * DBL_EPSILON * (vertex->sizes[a] + of_value);
            }
    }
    return of_value;
}

/* Whether the basis is made of ties, and no action does better. Sets the regrets of ties to zero. */
static bool is_equilibrium(Vertex *vertex, const Game *game, double of_value) {
    double *regrets = vertex->regrets;
    bool passes = true;
    for (int a = 0; a < game->actions; a++) {
        regrets[a] = fabs(regrets[a]) <= TIE * (vertex->sizes[a] + of_value) ? 0 : regrets[a];
        passes &= regrets[a] >= 0;
    }
    for (int p = 0; p < 2; p++)
        for (int k = 0; k < vertex->rank; k++) passes &= regrets[vertex->basis[p][k]] == 0;
    return passes;
}

static void fit_units(Vertex *vertex, const Game *game, double of_value) {
    if (of_value > 0) vertex->units.payoff = of_value;
    const double payoff = vertex->units.payoff;
    for (int a = 0; a < game->actions; a++) vertex->units.weight[a] = payoff / (payoff + vertex->sizes[a]);
}

/* The safest action of the player whom `tableau_begin` takes, and the best reply to it: a feasible basis. */
static void guess_pure(const Game *game, double *guess) {
    const int p = game->size[1] >= game->size[0], safest = argmin(game->most + game->first[p], game->size[p]);
    clear(guess, game->actions);
    guess[game->first[p] + safest] = 1;
    guess[game->first[1 - p] + argmin(game_line(game, p, safest), game->size[1 - p])] = 1;
}

/* The basis, with its largest weights first in line. */
static void guess_again(Vertex *vertex, const Game *game) {
    clear(vertex->guess, game->actions);
    for (int p = 0; p < 2; p++)
        for (int k = 0; k < vertex->rank; k++) {
            const int a = vertex->basis[p][k];
            vertex->guess[a] = greater(vertex->z[a], DBL_MIN);
        }
}

/* By what actions gain on z, as a share of all their differences from it. At a random point that is ½. */
static bool is_close(Vertex *vertex, Game *game, const double *z) {
    double gains = 0, differences = 0;
    find_regrets(game, z, vertex->regrets);
    for (int a = 0; a < game->actions; a++) {
        gains += greater(-vertex->regrets[a], 0);
        differences += fabs(vertex->regrets[a]);
    }
    return gains <= CLOSE_SHARE * differences;
}

bool vertex_find(Vertex *vertex, Game *game, const double *start) {
    vertex->units.payoff = game->unit > 0 ? game->unit : 1;
    for (int a = 0; a < game->actions; a++) vertex->units.weight[a] = 1;
    if (start && is_close(vertex, game, start)) copy(vertex->guess, start, game->actions);
    else guess_pure(game, vertex->guess);
    for (int attempt = 0; attempt < MOST_ATTEMPTS; attempt++) {
        tableau_begin(&vertex->tableau, game, &vertex->units, vertex->guess);
        tableau_optimise(&vertex->tableau);
        vertex->pivots += vertex->tableau.pivots;
        read_tableau(vertex, game);
        const double of_value = refine(vertex, game);
        if (!isfinite(of_value)) return false;
        fit_units(vertex, game, of_value);
        if (is_equilibrium(vertex, game, of_value)) return true;
        guess_again(vertex, game);
    }
    return false;
}
