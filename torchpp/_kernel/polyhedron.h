/* The projection on a polyhedron, by the dual active-set method of Goldfarb and Idnani (1983). */

#ifndef TORCHPP_POLYHEDRON_H
#define TORCHPP_POLYHEDRON_H

#include "pool.h"
#include "vectors.h"

/* {x ≥ 0 : normals·x ≤ limits}, where the first `equations` rows hold exactly. No normal is large. */
typedef struct {
    int dimension, rows, equations;
    const double *normals, *limits;
    double tolerance; /* By how much a row may be violated. */
} Polyhedron;

/* Replace x by its projection, and give the rows' multipliers. False if rounding or memory prevents it. */
bool polyhedron_project(const Polyhedron *polyhedron, double *x, double *multipliers);

#endif
