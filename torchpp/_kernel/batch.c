#include "batch.h"

#include "nearest.h"

typedef struct {
    Game game;
    Vertex vertex;
    Certificate certificate;
    double *anchor, *z, *losses, *witness;
} Workspace;

typedef enum { HANDED_ON, AT_OPENING, PIVOTED } Outcome;

VECTORISED static void read_numbers(Input input, bool single, ptrdiff_t element, ptrdiff_t skipped, int count,
                                    double factor, double *restrict to) {
    const ptrdiff_t first = element * input.stride + skipped;
    if (single)
        for (int k = 0; k < count; k++) to[k] = factor * ((const float *)input.data)[first + k];
    else
        for (int k = 0; k < count; k++) to[k] = factor * ((const double *)input.data)[first + k];
}

static void write_numbers(void *array, bool single, ptrdiff_t element, int count, const double *from) {
    if (single)
        for (int k = 0; k < count; k++) ((float *)array)[element * count + k] = (float)from[k];
    else copy((double *)array + element * count, from, count);
}

/* Fill the game, the anchor, and z with the start or else the anchor. False if a number is not finite. */
static bool read_game(Workspace *w, const Batch *batch, ptrdiff_t element) {
    Game *game = &w->game;
    const int d = game->actions;
    for (int i = 0, m = game->size[1]; i < game->size[0]; i++)
        read_numbers(batch->payoffs, batch->single, element, i * batch->row_stride, m, batch->sign,
                     game->table[1] + i * m);
    if (batch->anchor.data) read_numbers(batch->anchor, batch->single, element, 0, d, 1, w->anchor);
    else
        for (int a = 0; a < d; a++) w->anchor[a] = game_round(game, 1.0 / game->size[game_player(game, a)]);
    if (batch->start.data) {
        clear(w->z, d);
        for (int p = 0; p < 2; p++)
            read_numbers(batch->start, batch->single, element, p * batch->start_size[0], batch->start_size[p],
                         1, w->z + game->first[p]);
    } else {
        copy(w->z, w->anchor, d);
    }
    return isfinite(sum(w->anchor, d) + sum(w->z, d)) && game_load(game);
}

/* As `MatrixTask.as_strategies`: a point that is right but for rounding is not projected. */
static void make_strategies(const Game *game, double *z) {
    bool inside = z[argmin(z, game->actions)] >= 0;
    for (int p = 0; p < 2; p++)
        inside &= fabs(sum(z + game->first[p], game->size[p]) - 1) <= 8 * game->epsilon;
    if (!inside) game_project(game, z);
}

/* Step 0: the check of the start or the anchor, as in _driver/opening.py. */
static Grade check_opening(Workspace *w, const Batch *batch, ptrdiff_t element) {
    Game *game = &w->game;
    const int d = game->actions;
    make_strategies(game, w->z);
    game_losses(game, w->z, w->losses);
    if (is_hopeless(game, &batch->goal, w->z, w->losses)) return FAILS;
    certify_gap(&w->certificate, game, w->z, w->losses);
    bool guessed = batch->start.data;
    if (batch->start_anchor.data) {
        read_numbers(batch->start_anchor, batch->single, element, 0, d, 1, w->losses);
        guessed = false;
        for (int a = 0; a < d; a++) guessed |= w->losses[a] != w->anchor[a];
    }
    if (batch->start_witness.data) read_numbers(batch->start_witness, false, element, 0, d, 1, w->witness);
    certify_distance(&w->certificate, game, w->anchor, batch->start_witness.data ? w->witness : NULL);
    return certificate_grade(&w->certificate, game, &batch->goal, w->anchor, guessed);
}

/* The distance bound has half the digits of the point. So, as `verify` does in _interior/support.py, ask too
 * that the witness leads back to z. */
static bool witness_leads_back(const Workspace *w) {
    const Certificate *c = &w->certificate;
    const int d = w->game.actions;
    return distance(c->minimiser, w->z, d) <= 2e-7 + 200 * DBL_EPSILON * c->scale * sum(c->witness, d);
}

static Outcome solve_game(Workspace *w, const Batch *batch, ptrdiff_t element) {
    Game *game = &w->game;
    const Goal *goal = &batch->goal;
    if (!read_game(w, batch, element)) return HANDED_ON;
    const Grade opening = check_opening(w, batch, element);
    if (opening != FAILS) return opening == CONVERGED ? AT_OPENING : HANDED_ON;

    if (!vertex_find(&w->vertex, game, batch->start.data ? w->z : NULL)) return HANDED_ON;
    if (!goal->nearest) copy(w->z, w->vertex.z, game->actions);
    else if (!nearest_find(&w->vertex, game, w->anchor, w->z, w->witness)) return HANDED_ON;

    game_losses(game, w->z, w->losses);
    certify_gap(&w->certificate, game, w->z, w->losses);
    certify_distance(&w->certificate, game, w->anchor, goal->nearest ? w->witness : NULL);
    if (goal->nearest && !witness_leads_back(w)) return HANDED_ON;
    return certificate_grade(&w->certificate, game, goal, w->anchor, false) == CONVERGED ? PIVOTED
                                                                                         : HANDED_ON;
}

static void write_certificate(const Workspace *w, const Batch *batch, ptrdiff_t element) {
    const Certificate *c = &w->certificate;
    const int d = w->game.actions, single = batch->single;
    const double value = batch->sign * c->value;
    write_numbers(batch->point, single, element, d, c->point);
    write_numbers(batch->v, single, element, d, c->v);
    write_numbers(batch->used_anchor, single, element, d, w->anchor);
    write_numbers(batch->witness, false, element, d, c->witness);
    write_numbers(batch->epsilon, single, element, 1, &c->epsilon);
    write_numbers(batch->gap, single, element, 1, &c->gap);
    write_numbers(batch->scale, single, element, 1, &c->scale);
    write_numbers(batch->distance_bound, single, element, 1, &c->distance_bound);
    write_numbers(batch->value, single, element, 1, &value);
}

bool batch_solve(const Batch *batch, ptrdiff_t begin, ptrdiff_t end, Tally *tally) {
    Pool pool = {0};
    Workspace w;
    game_allocate(&w.game, &pool, batch->size[0], batch->size[1], batch->single ? FLT_EPSILON : DBL_EPSILON);
    vertex_allocate(&w.vertex, &pool, &w.game);
    certificate_allocate(&w.certificate, &pool, &w.game);
    double **vectors[] = {&w.anchor, &w.z, &w.losses, &w.witness};
    for (size_t k = 0; k < sizeof vectors / sizeof *vectors; k++)
        *vectors[k] = pool_doubles(&pool, w.game.actions);
    *tally = (Tally){0};
    for (ptrdiff_t element = begin; element < end && !pool.failed; element++) {
        w.vertex.pivots = 0;
        const Outcome outcome = solve_game(&w, batch, element);
        if (w.vertex.pivots > tally->pivots) tally->pivots = w.vertex.pivots;
        batch->converged[element] = outcome != HANDED_ON;
        if (outcome == HANDED_ON) continue;
        write_certificate(&w, batch, element);
        tally->converged++;
        tally->steps |= outcome == PIVOTED;
        tally->gap = greater(w.certificate.gap, tally->gap);
        if (w.game.products > tally->products) tally->products = w.game.products;
    }
    pool_free(&pool);
    return !pool.failed;
}
