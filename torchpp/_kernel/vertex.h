/* An equilibrium at a vertex: found by pivots, then refined and tested on the payoffs themselves. */

#ifndef TORCHPP_VERTEX_H
#define TORCHPP_VERTEX_H

#include "tableau.h"

/* A regret below this fraction of the payoffs that it is a sum of counts as a tie. */
#define TIE 1e-11

typedef struct {
    double *z;
    double *regrets; /* Exactly 0 for a tie. */
    double *sizes;   /* Of the payoffs that each action meets. */
    Units units;     /* Those that suit z. */
    /* Each player has `rank` actions in the basis. One that is degenerate has no weight. */
    int rank, *basis[2];
    /* How the weights of player `owner` answer to the opponent's regrets, as a rank × rank matrix. */
    int owner;
    double *inverse;
    double *guess, *move, *packed;
    Tableau tableau;
    int pivots; /* `vertex_find` adds those that it makes. */
} Vertex;

void vertex_allocate(Vertex *vertex, Pool *pool, const Game *game);

/* Pivot from the support of `start`, unless that is NULL or far off. False if no vertex passes. */
bool vertex_find(Vertex *vertex, Game *game, const double *start);

/* The move of sum zero within the basis that takes `excess` off its actions' losses, up to a constant. */
void vertex_cancel(Vertex *vertex, const Game *game, const double *excess, double *move);

/* Set the weights that rounding alone can explain to zero, and normalise the rest. */
void vertex_clean(const Vertex *vertex, const Game *game, double *z);

#endif
