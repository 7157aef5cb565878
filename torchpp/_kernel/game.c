#include "game.h"

/* DBL_MAX to the power 0.9, above which `Extent` refuses a game. */
static const double LARGEST_SPREAD = 2.6e277;

void game_allocate(Game *game, Pool *pool, int rows, int columns, double epsilon) {
    *game =
        (Game){.size = {rows, columns}, .first = {0, rows}, .actions = rows + columns, .epsilon = epsilon};
    for (int p = 0; p < 2; p++) game->table[p] = pool_doubles(pool, rows * columns);
    game->least = pool_doubles(pool, game->actions);
    game->most = pool_doubles(pool, game->actions);
}

/* Of each column. Returns whether all entries are finite. */
VECTORISED static bool find_extremes(const double *restrict table, int height, int width,
                                     double *restrict least, double *restrict most) {
    long long infinite = 0;
    copy(least, table, width);
    copy(most, table, width);
    for (int b = 0; b < height; b++, table += width)
        for (int a = 0; a < width; a++) {
            least[a] = lesser(table[a], least[a]);
            most[a] = greater(table[a], most[a]);
            infinite |= fabs(table[a]) <= DBL_MAX ? 0 : 1;
        }
    return !infinite;
}

bool game_load(Game *game) {
    const int n = game->size[0], m = game->size[1];
    double *least = game->least, *most = game->most, guaranteed[2];
    for (int j = 0; j < m; j++)
        for (int i = 0; i < n; i++) game->table[0][j * n + i] = -game->table[1][i * m + j];
    for (int p = 0; p < 2; p++) {
        const int first = game->first[p], size = game->size[p];
        if (!find_extremes(game->table[p], game->size[1 - p], size, least + first, most + first))
            return false;
        guaranteed[p] = most[first + argmin(most + first, size)];
    }
    game->spread = most[argmax(most, n)] - least[argmin(least, n)];
    game->offset = lesser(greater(0, -guaranteed[0]), guaranteed[1]);
    game->unit = game->spread;
    for (int a = 0; a < game->actions; a++) {
        const double risk = most[a] + guaranteed[1 - game_player(game, a)];
        game->unit = risk > 0 ? lesser(risk, game->unit) : game->unit;
    }
    const double offset = game->offset;
    if (offset != 0)
        for (int cell = 0; cell < n * m; cell++) {
            game->table[0][cell] += offset;
            game->table[1][cell] -= offset;
        }
    game->products = 0;
    return game->spread <= LARGEST_SPREAD;
}

VECTORISED static void combine_rows(const double *restrict table, const double *weights, int height,
                                    int width, bool absolute, double *restrict result) {
    clear(result, width);
    for (int b = 0; b < height; b++, table += width) {
        const double weight = weights[b];
        if (weight == 0) continue;
        if (absolute)
            for (int a = 0; a < width; a++) result[a] += weight * fabs(table[a]);
        else add_multiple(result, weight, table, width);
    }
}

static void multiply(const Game *game, const double *z, bool absolute, double *result) {
    for (int p = 0; p < 2; p++)
        combine_rows(game->table[p], z + game->first[1 - p], game->size[1 - p], game->size[p], absolute,
                     result + game->first[p]);
}

void game_losses(Game *game, const double *z, double *losses) {
    game->products++;
    multiply(game, z, false, losses);
}

void game_sizes(const Game *game, const double *z, double *sizes) { multiply(game, z, true, sizes); }

void game_level(const Game *game, const double *z, double *vector) {
    for (int p = 0; p < 2; p++) {
        double *own = vector + game->first[p];
        const double mean = dot(z + game->first[p], own, game->size[p]);
        for (int a = 0; a < game->size[p]; a++) own[a] -= mean;
    }
}

void game_normalise(const Game *game, double *z) {
    for (int p = 0; p < 2; p++)
        divide(z + game->first[p], sum(z + game->first[p], game->size[p]), game->size[p]);
}

/* Michelot's method (1986): raise the threshold until no more entries fall below it. */
static void project_on_simplex(double *z, int size) {
    /* The shift keeps the 1 from being rounded away beside large entries. */
    const double largest = z[argmax(z, size)];
    for (int a = 0; a < size; a++) z[a] -= largest;
    double threshold = -1;
    for (int before = size + 1;;) {
        double total = 0;
        int kept = 0;
        for (int a = 0; a < size; a++) {
            total += z[a] > threshold ? z[a] : 0;
            kept += z[a] > threshold;
        }
        if (kept >= before || !kept) break;
        threshold = (total - 1) / kept;
        before = kept;
    }
    for (int a = 0; a < size; a++) z[a] = greater(0, z[a] - threshold);
}

void game_project(const Game *game, double *z) {
    for (int p = 0; p < 2; p++) project_on_simplex(z + game->first[p], game->size[p]);
    game_normalise(game, z);
}
