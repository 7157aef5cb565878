/* From one equilibrium to the one nearest the anchor, and the witness that proves it so. */

#ifndef TORCHPP_NEAREST_H
#define TORCHPP_NEAREST_H

#include "vertex.h"

/* False if it is not found, or if only the last digits of the payoffs make it the nearest. */
bool nearest_find(Vertex *vertex, Game *game, const double *anchor, double *z, double *witness);

#endif
