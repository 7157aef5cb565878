/* Solve some games of a batch: read each from the caller's arrays, and write its certificate to them. */

#ifndef TORCHPP_BATCH_H
#define TORCHPP_BATCH_H

#include <stddef.h>

#include "certificate.h"

/* Keeps every index within an int. */
enum { MOST_CELLS = 1 << 20 };

/* Numbers for each game. A stride of 0 gives all games the same; NULL stands for none. */
typedef struct {
    const void *data;
    ptrdiff_t stride;
} Input;

/* Arrays are float if `single` and else double, but a witness is always double. */
typedef struct {
    int size[2], single, sign;
    ptrdiff_t row_stride; /* Of the payoffs, which may be a corner of a larger table. */
    Goal goal;
    Input payoffs, anchor;
    Input start;
    int start_size[2];                 /* At most `size`: the game may have grown. */
    Input start_anchor, start_witness; /* Those of an earlier solution of a game of this size. */
    /* For the whole batch. Only `converged` is written for a game that is handed on. */
    unsigned char *converged;
    void *point, *v, *used_anchor, *witness, *epsilon, *gap, *scale, *distance_bound, *value;
} Batch;

typedef struct {
    ptrdiff_t converged;
    int steps;    /* 0 if every game that converged did so at its anchor or its start, and else 1. */
    int products; /* The most for one game that converged. */
    int pivots;   /* The most for any game. */
    double gap;   /* The largest of those that converged. */
} Tally;

/* The games from `begin` to before `end`. False if memory ran out. Disjoint calls may run at once. */
bool batch_solve(const Batch *batch, ptrdiff_t begin, ptrdiff_t end, Tally *tally);

#endif
