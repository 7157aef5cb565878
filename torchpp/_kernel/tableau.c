#include "tableau.h"

#include <stdint.h>

/* The rows updated together, and the doubles in an AVX register. The entries are padded to it with zeros. */
enum { BLOCK = 4 };

/* A value or a cost above −NOISE counts as non-negative. */
static const double NOISE = 1e-12;
/* For a basis from a guess, which can do without any one action; and for the ratio test, which cannot. */
static const double LEAST_GUESSED_PIVOT = 1e-9, LEAST_PIVOT = 1e-13;
/* Far above rounding, so that no two ratios tie, and each pivot lowers v. That rules out cycles. */
static const double FIRST_PERTURBATION = 1e-6, PERTURBATION_DECAY = 0.05;
enum { MOST_PHASES = 7, MOST_PIVOTS_PER_ACTION = 20 };

static int padded(int count) { return (count + BLOCK - 1) / BLOCK * BLOCK; }

static double *aligned_doubles(Pool *pool, int count) {
    double *block = pool_doubles(pool, count + BLOCK - 1);
    return block ? block + -(uintptr_t)block / sizeof *block % BLOCK : NULL;
}

void tableau_allocate(Tableau *t, Pool *pool, const Game *game) {
    const int n = padded(game->size[0]), m = padded(game->size[1]), longer = n > m ? n : m;
    t->entries = aligned_doubles(pool, n * m);
    t->spare = aligned_doubles(pool, n * m);
    double **vectors[] = {&t->values, &t->costs, &t->perturbed, &t->edges, &t->row, &t->column};
    for (size_t k = 0; k < sizeof vectors / sizeof *vectors; k++) *vectors[k] = aligned_doubles(pool, longer);
    t->basic = pool_ints(pool, longer);
    t->nonbasic = pool_ints(pool, longer);
}

/* Subtract column·row from a block of rows, and add the squares of the result to the edges. */
static inline void update_block(double *restrict a, double *restrict b, double *restrict c,
                                double *restrict d, const double *column, const double *restrict row,
                                double *restrict edges, int stride) {
    const double fa = column[0], fb = column[1], fc = column[2], fd = column[3];
    for (int j = 0; j < (stride & -BLOCK); j++) {
        a[j] -= fa * row[j];
        b[j] -= fb * row[j];
        c[j] -= fc * row[j];
        d[j] -= fd * row[j];
        edges[j] = edges[j] + a[j] * a[j] + b[j] * b[j] + c[j] * c[j] + d[j] * d[j];
    }
}

/* Nearly all of the time goes here, so the edges are measured in the same pass over the entries. */
VECTORISED static void update_entries(Tableau *t) {
    const int stride = t->stride;
    for (int j = 0; j < stride; j++) t->edges[j] = 1;
    for (int i = 0; i < t->height; i += BLOCK) {
        double *a = t->entries + i * stride;
        update_block(a, a + stride, a + 2 * stride, a + 3 * stride, t->column + i, t->row, t->edges, stride);
    }
}

static void measure_edges(Tableau *t) {
    clear(t->column, padded(t->height));
    clear(t->row, t->stride);
    update_entries(t);
}

static inline void read_column(Tableau *t, int c) {
    for (int i = 0; i < padded(t->height); i++) t->column[i] = t->entries[i * t->stride + c];
}

/* Exchange the variables of row r and of column c, which `read_column` has read. */
VECTORISED static void exchange(Tableau *t, int r, int c) {
    double *restrict old = t->entries + r * t->stride, *restrict row = t->row;
    const double inverse = 1 / t->column[r], cost = t->costs[c];
    const double value = t->values[r] * inverse, perturbed = t->perturbed[r] * inverse;
    /* With the pivot's row and column cleared, one rank-one update writes them too. */
    for (int j = 0; j < t->stride; j++) {
        row[j] = old[j] * inverse;
        old[j] = 0;
    }
    for (int i = 0; i < t->height; i++) t->entries[i * t->stride + c] = 0;
    row[c] = inverse;
    t->column[r] = -1;
    t->values[r] = t->perturbed[r] = t->costs[c] = 0;
    update_entries(t);
    add_multiple(t->values, -value, t->column, t->height);
    add_multiple(t->perturbed, -perturbed, t->column, t->height);
    add_multiple(t->costs, -cost, row, t->width);
    const int leaving = t->basic[r];
    t->basic[r] = t->nonbasic[c];
    t->nonbasic[c] = leaving;
    t->pivots++;
}

/* The basis in which the player has only action a0, and the opponent only b0. */
VECTORISED static void write_pure_basis(Tableau *t, const Game *game, const Units *units, int a0, int b0) {
    const int p = t->player, width = t->width;
    const double *own = units->weight + game->first[p], *other = units->weight + game->first[1 - p];
    const double *reply = game_line(game, 1 - p, b0), v = reply[a0];
    clear(t->entries, padded(t->height) * t->stride);
    for (int b = 0; b < t->height; b++) {
        const double *line = game_line(game, 1 - p, b), regret = v - line[a0],
                     factor = other[b] / units->payoff;
        double *restrict row = t->entries + b * t->stride;
        for (int a = 0; a < width; a++) row[a] = (line[a] - reply[a] + regret) * factor * own[a];
        row[a0] = -other[b] / other[b0];
        t->values[b] = regret * factor;
        t->basic[b] = game->first[1 - p] + b;
    }
    for (int a = 0; a < width; a++) {
        t->entries[b0 * t->stride + a] = own[a] / own[a0];
        t->costs[a] = (reply[a] - v) / units->payoff * own[a];
        t->nonbasic[a] = game->first[p] + a;
    }
    t->entries[b0 * t->stride + a0] = 0;
    t->values[b0] = 1 / own[a0];
    t->costs[a0] = 1 / other[b0];
    t->basic[b0] = game->first[p] + a0;
    t->nonbasic[a0] = game->first[1 - p] + b0;
}

void tableau_begin(Tableau *t, const Game *game, const Units *units, const double *guess) {
    /* Long rows vectorise better. */
    const int p = t->player = game->size[1] >= game->size[0];
    t->width = game->size[p];
    t->height = game->size[1 - p];
    t->stride = padded(t->width);
    t->pivots = 0;
    const double *own = guess + game->first[p], *other = guess + game->first[1 - p];
    const int a0 = argmax(own, t->width);
    write_pure_basis(t, game, units, a0, argmax(other, t->height));
    clear(t->perturbed, t->height);
    for (int a = 0; a < t->width; a++) {
        if (a == a0 || !(own[a] > 0)) continue;
        read_column(t, a);
        for (int b = 0; b < t->height; b++)
            t->edges[b] = other[b] > 0 && game_player(game, t->basic[b]) != p ? fabs(t->column[b]) : 0;
        const int r = argmax(t->edges, t->height);
        if (t->edges[r] > LEAST_GUESSED_PIVOT) exchange(t, r, a);
    }
}

/* Turn to the opponent's program. */
static void transpose(Tableau *t) {
    const Tableau old = *t;
    t->player = 1 - old.player;
    t->height = old.width, t->width = old.height, t->stride = padded(old.height);
    t->entries = old.spare, t->spare = old.entries;
    t->values = old.costs, t->costs = old.values;
    t->basic = old.nonbasic, t->nonbasic = old.basic;
    for (int i = 0; i < old.stride; i++)
        for (int j = 0; j < t->stride; j++) t->entries[i * t->stride + j] = -old.entries[j * old.stride + i];
}

/* The steepest edge downwards, or −1. */
static inline int entering_column(Tableau *t) {
    double *restrict slopes = t->row;
    for (int j = 0; j < t->width; j++) {
        const double descent = t->costs[j] < -NOISE ? t->costs[j] : 0;
        slopes[j] = descent * descent / t->edges[j];
    }
    const int c = argmax(slopes, t->width);
    return slopes[c] > 0 ? c : -1;
}

/* The variable that reaches zero first, or −1. */
static inline int leaving_row(Tableau *t) {
    double *restrict rates = t->row;
    for (int i = 0; i < t->height; i++) {
        /* Only rounding takes a perturbed value so low. */
        t->perturbed[i] = greater(t->perturbed[i], DBL_EPSILON);
        rates[i] = (t->column[i] > LEAST_PIVOT ? t->column[i] : 0) / t->perturbed[i];
    }
    const int r = argmax(rates, t->height);
    return rates[r] > 0 ? r : -1;
}

/* The primal method, on values that are made positive. It leaves no cost negative. */
VECTORISED static bool lower_costs(Tableau *t, double perturbation) {
    uint32_t random = 1;
    for (int i = 0; i < t->height; i++) {
        random = random * 1664525u + 1013904223u;
        t->perturbed[i] = fabs(t->values[i]) + perturbation * (1 + random / 4294967296.0);
    }
    measure_edges(t);
    for (int c; (c = entering_column(t)) >= 0;) {
        read_column(t, c);
        const int r = leaving_row(t);
        if (r < 0 || t->pivots >= MOST_PIVOTS_PER_ACTION * (t->height + t->width)) return false;
        exchange(t, r, c);
    }
    return true;
}

static bool has_negative(const double *vector, int count) { return vector[argmin(vector, count)] < -NOISE; }

bool tableau_optimise(Tableau *t) {
    double perturbation = FIRST_PERTURBATION;
    for (int phase = 0; phase < MOST_PHASES; phase++, perturbation *= PERTURBATION_DECAY) {
        if (!has_negative(t->costs, t->width)) {
            if (!has_negative(t->values, t->height)) return true;
            transpose(t);
        }
        if (!lower_costs(t, perturbation)) break;
    }
    return false;
}
