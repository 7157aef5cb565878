#include "scale.h"

/* As in _problems/zero_sum.py. */
static const double LIKE_SIZES = 16, ROUGH_GAP = 0.01;

/* The sizes of one action's payoffs against the opponent's strategy, as in `Lines`. */
typedef struct {
    double mean, peak, step;
} Line;

static Line measure_line(const Game *game, const double *z, int p, int action) {
    const int count = game->size[1 - p];
    const double *payoffs = game_line(game, p, action), *strategy = z + game->first[1 - p];
    const double expected = dot(payoffs, strategy, count), typical = dot(strategy, strategy, count);
    const double likeliest = payoffs[argmax(strategy, count)];
    Line line = {0, 0, INFINITY};
    for (int b = 0; b < count; b++) {
        const double deviation = fabs(payoffs[b] - expected), difference = fabs(payoffs[b] - likeliest);
        line.mean += deviation * strategy[b];
        line.peak = greater(deviation * lesser(strategy[b] / typical, 1), line.peak);
        line.step = lesser(difference > 0 ? difference : INFINITY, line.step);
    }
    return line;
}

static double size_of(Line line, double step_limit) {
    return greater(greater(line.mean, line.peak), lesser(line.step, step_limit));
}

static double joint_scale(const Game *game, Line row, Line column) {
    const double mean = (row.mean + column.mean) / 2;
    const double floor =
        greater(greater(LIKE_SIZES * mean, 2 * (row.peak + column.peak)), lesser(row.step, column.step));
    return lesser(greater(mean, lesser(floor, game->unit)), game->spread);
}

double certified_scale(const Game *game, const double *z, const double *regrets, double gap, double *sizes) {
    Line best[2];
    for (int p = 0; p < 2; p++)
        best[p] = measure_line(game, z, p, argmin(regrets + game->first[p], game->size[p]));
    double scale = joint_scale(game, best[0], best[1]);
    if (!(gap > LIKE_SIZES * DBL_EPSILON * lesser(best[0].mean, best[1].mean) && gap <= ROUGH_GAP * scale))
        return scale;

    double step_limits[2], smallest = INFINITY;
    for (int p = 0; p < 2; p++) {
        const int likeliest = argmax(z + game->first[1 - p], game->size[1 - p]);
        step_limits[p] = size_of(measure_line(game, z, 1 - p, likeliest), INFINITY);
        smallest = lesser(lesser(size_of(best[p], step_limits[p]), step_limits[p]), smallest);
    }
    if (!(LIKE_SIZES * smallest < scale)) return scale;

    /* Hold what each action gains to its own size. */
    game_sizes(game, z, sizes);
    const double rounding = 32 * DBL_EPSILON * dot(z, sizes, game->size[0]);
    for (int p = 0; p < 2; p++) {
        const double *own = regrets + game->first[p],
                     of_strategy = dot(z + game->first[p], own, game->size[p]);
        for (int a = 0; a < game->size[p]; a++) {
            const double gain = of_strategy - rounding - own[a];
            if (gain > 0)
                scale = lesser(gap / gain * size_of(measure_line(game, z, p, a), step_limits[p]) * LIKE_SIZES,
                               scale);
        }
    }
    return scale;
}
