/* One game, in the same form for both players. Player 0 picks a row, and player 1 a column.
 *
 * A vector over `actions` has the rows first, as a point has in Python.
 */

#ifndef TORCHPP_GAME_H
#define TORCHPP_GAME_H

#include "pool.h"
#include "vectors.h"

typedef struct {
    int size[2], first[2], actions;
    /* table[p][b·size[p] + a] is what p loses by a against b, without the offset. */
    double *table[2];
    /* As in `Extent`, in tables/base.py. */
    double offset, spread, unit;
    /* Each action's least and greatest loss, with the offset still in them. */
    double *least, *most;
    /* Of the caller's dtype. All arithmetic is in double precision. */
    double epsilon;
    /* The calls of `game_losses` since the game was loaded. */
    int products;
} Game;

void game_allocate(Game *game, Pool *pool, int rows, int columns, double epsilon);

/* Complete the game, once table[1] has the maximiser's payoffs. False on NaN, or near overflow. */
bool game_load(Game *game);

/* F(z) without the offset: what each action costs its player against the other's part of z. */
void game_losses(Game *game, const double *z, double *losses);

/* The same sums with the absolute values of the payoffs, which bound their rounding. */
void game_sizes(const Game *game, const double *z, double *sizes);

/* Subtract each player's mean of `vector` under the strategies z. */
void game_level(const Game *game, const double *z, double *vector);

/* Scale each player's part of z to a sum of one. */
void game_normalise(const Game *game, double *z);

/* Replace z by the nearest strategies. */
void game_project(const Game *game, double *z);

/* The payoffs that action `a` of player p meets, as the other player's losses. */
static inline const double *game_line(const Game *game, int p, int a) {
    return game->table[1 - p] + a * game->size[1 - p];
}

static inline int game_player(const Game *game, int action) { return action >= game->size[0]; }

/* A number as the caller will get it. */
static inline double game_round(const Game *game, double number) {
    return game->epsilon > DBL_EPSILON ? (float)number : number;
}

#endif
