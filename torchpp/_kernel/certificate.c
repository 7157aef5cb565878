#include "certificate.h"

#include "scale.h"

void certificate_allocate(Certificate *c, Pool *pool, const Game *game) {
    double **vectors[] = {&c->point,  &c->v,       &c->witness, &c->minimiser,
                          &c->losses, &c->regrets, &c->opponent};
    for (size_t k = 0; k < sizeof vectors / sizeof *vectors; k++)
        *vectors[k] = pool_doubles(pool, game->actions);
}

/* Turn losses into how much more each action costs than its player's best. */
static void make_regrets(const Game *game, double *losses) {
    for (int p = 0; p < 2; p++) {
        double *own = losses + game->first[p];
        const double least = own[argmin(own, game->size[p])];
        for (int a = 0; a < game->size[p]; a++) own[a] -= least;
    }
}

void certify_gap(Certificate *c, Game *game, const double *z, const double *losses) {
    const int d = game->actions, n = game->size[0];
    copy(c->v, losses, d);
    game_level(game, z, c->v);
    copy(c->point, z, d);
    game_normalise(game, c->point);
    for (int a = 0; a < d; a++) {
        c->v[a] = game_round(game, z[a] > 0 ? c->v[a] : lesser(0, c->v[a]));
        c->point[a] = game_round(game, c->point[a]);
    }
    game_losses(game, c->point, c->losses);
    for (int a = 0; a < d; a++) c->regrets[a] = c->losses[a] - c->v[a];
    make_regrets(game, c->regrets);
    c->epsilon = dot(c->point, c->regrets, d);
    copy(c->regrets, c->losses, d);
    make_regrets(game, c->regrets);
    c->gap = dot(c->point, c->regrets, d);
    c->scale = certified_scale(game, c->point, c->regrets, c->gap, c->opponent);
    const double value = dot(c->point + n, c->losses + n, d - n);
    c->rounding = 8 * greater(game->epsilon * c->scale, DBL_EPSILON * fabs(value));
    c->value = value + game->offset;
}

/* The size of the sums in ⟨F(opponent), minimiser⟩, as in `MatrixTask._bound_error`. */
static double size_of_penalty(Certificate *c, const Game *game, double t) {
    if (!(t * game->spread > 1e5)) return game->spread;
    double *sizes = c->regrets, size = 0;
    game_sizes(game, c->opponent, sizes);
    for (int p = 0; p < 2; p++)
        size += sizes[game->first[p] + argmin(c->losses + game->first[p], game->size[p])];
    size = lesser(greater(size, game->unit), game->spread);
    return t * size > 1e7 ? dot(c->minimiser, sizes, game->actions) : size;
}

void certify_distance(Certificate *c, Game *game, const double *anchor, const double *witness) {
    const int d = game->actions;
    c->distance_bound = 0;
    for (int a = 0; a < d; a++) c->witness[a] = c->opponent[a] = witness ? greater(0, witness[a]) : 0;
    if (!witness) return;
    double t = INFINITY;
    for (int p = 0; p < 2; p++) {
        const double total = sum(c->witness + game->first[p], game->size[p]);
        divide(c->opponent + game->first[p], greater(DBL_MIN, total), game->size[p]);
        t = lesser(total, t);
    }
    game_losses(game, c->opponent, c->losses);
    copy(c->minimiser, anchor, d);
    add_multiple(c->minimiser, -t, c->losses, d);
    game_project(game, c->minimiser);
    const double penalty =
        t * dot(c->losses, c->minimiser, d) - t * DBL_EPSILON * size_of_penalty(c, game, t);
    const double length = distance(c->minimiser, anchor, d), square = length * length + 2 * penalty;
    if (square > 0 && isfinite(square)) c->distance_bound = sqrt(square);
}

static double allowed_gap(const Goal *goal, double scale) {
    return goal->atol > 0 ? goal->atol : goal->tol * scale;
}

static bool is_near(const Certificate *c, const Game *game, const Goal *goal, const double *anchor,
                    bool strict) {
    const double relative = goal->atol > 0 ? lesser(goal->atol / c->scale, 1) : goal->tol;
    const double away = distance(c->point, anchor, game->actions);
    double allowed = 0.1 * sqrt(greater(relative, 1e2 * game->epsilon));
    if (strict) allowed = lesser(100 * allowed * allowed, allowed);
    allowed = allowed * greater(1, sqrt(dot(c->point, c->point, game->actions))) + 8 * game->epsilon * away;
    return (away - c->distance_bound) / allowed <= 1;
}

Grade certificate_grade(const Certificate *c, const Game *game, const Goal *goal, const double *anchor,
                        bool strict) {
    const bool solved = c->gap <= allowed_gap(goal, c->scale);
    if (!(solved || c->gap <= c->rounding) || (goal->nearest && !is_near(c, game, goal, anchor, strict)))
        return FAILS;
    return solved ? CONVERGED : AT_ROUNDING;
}

bool is_hopeless(const Game *game, const Goal *goal, const double *z, const double *losses) {
    double gap = dot(z, losses, game->actions);
    for (int p = 0; p < 2; p++)
        gap -= losses[game->first[p] + argmin(losses + game->first[p], game->size[p])];
    /* No scale is above the spread. The second term is for rounding. */
    return gap > allowed_gap(goal, game->spread) + 1e2 * game->epsilon * game->spread;
}
