/* What the duality gap is compared with. It follows _problems/matrix/scale.py, which gives the reasons. */

#ifndef TORCHPP_SCALE_H
#define TORCHPP_SCALE_H

#include "game.h"

/* `regrets` are measured from each player's best reply. `sizes` is room for a vector. */
double certified_scale(const Game *game, const double *z, const double *regrets, double gap, double *sizes);

#endif
