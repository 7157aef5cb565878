/* Run the kernel on seeded batches, in arrays with no slack. Prints the games solved and handed on. */

#include <stdint.h>
#include <stdio.h>

#include "batch.h"

enum { GAMES = 3, KINDS = 9 };

static uint64_t state = 1;

static double uniform(void) {
    state = state * 6364136223846793005u + 1442695040888963407u;
    return (double)(state >> 11) / 9007199254740992.0;
}

static int below(int count) { return (int)(uniform() * count); }

static double entry(int kind, int row, int column) {
    const double extremes[] = {NAN, INFINITY, -INFINITY, DBL_MAX, -DBL_MAX, 5e-324, 1e270, -1e38};
    switch (kind) {
    case 0: return uniform() - 0.5;
    case 1: return below(3) - 1;
    case 2: return below(8) == 0;
    case 3: return sin(row % 3 + 7.0 * (column % 4));
    case 4: return sin(row) * cos(column) + 1e-12 * uniform();
    case 5: return below(4) ? uniform() : -1e9;
    case 6: return (uniform() - 0.5) * pow(10, below(560) - 290);
    case 7: return (uniform() - 0.5) * 1e-315;
    default: return below(30) ? uniform() : extremes[below(8)];
    }
}

static size_t width(bool single) { return single ? sizeof(float) : sizeof(double); }

/* One for each game, or one for all. */
static Input draw(Pool *pool, bool single, int rows, int columns, int kind) {
    const int count = rows * columns, games = below(4) ? GAMES : 1;
    void *data = pool_take(pool, games * count * width(single));
    for (int k = 0; k < games * count; k++) {
        const double number = entry(kind, k / columns, k % columns);
        if (single) ((float *)data)[k] = (float)number;
        else ((double *)data)[k] = number;
    }
    return (Input){data, games > 1 ? count : 0};
}

int main(int count, char **arguments) {
    long solved = 0, rounds = count > 1 ? atol(arguments[1]) : 0;
    for (long round = 0; round < rounds; round++) {
        Pool pool = {0};
        const int most = round % 50 ? 12 : 45, n = 1 + below(most), m = 1 + below(most),
                  single = below(3) == 0;
        Batch batch = {.size = {n, m}, .single = single, .sign = below(2) ? 1 : -1, .row_stride = m};
        batch.goal = (Goal){below(4) > 0, single ? 1e-5 : 1e-8, below(8) ? 0 : pow(10, 5 - below(20))};
        batch.payoffs = draw(&pool, single, n, m, below(KINDS));
        if (below(2)) batch.anchor = draw(&pool, single, 1, n + m, below(KINDS));
        if (below(2)) {
            const bool grown = below(2);
            for (int p = 0; p < 2; p++)
                batch.start_size[p] = grown ? 1 + below(batch.size[p]) : batch.size[p];
            batch.start = draw(&pool, single, 1, batch.start_size[0] + batch.start_size[1], below(KINDS));
            if (!grown) batch.start_anchor = draw(&pool, single, 1, n + m, below(KINDS));
            if (!grown) batch.start_witness = draw(&pool, false, 1, n + m, below(KINDS));
        }
        batch.converged = pool_take(&pool, GAMES);
        batch.witness = pool_doubles(&pool, GAMES * (n + m));
        void **results[] = {&batch.point, &batch.v,     &batch.used_anchor,    &batch.epsilon,
                            &batch.gap,   &batch.scale, &batch.distance_bound, &batch.value};
        for (int k = 0; k < 8; k++)
            *results[k] = pool_take(&pool, GAMES * (k < 3 ? n + m : 1) * width(single));
        Tally tally;
        if (!batch_solve(&batch, 0, GAMES, &tally) || !isfinite(tally.gap)) return 1;
        solved += tally.converged;
        pool_free(&pool);
    }
    printf("%ld %ld\n", solved, GAMES * rounds - solved);
    return 0;
}
