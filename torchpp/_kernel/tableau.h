/* The simplex method on one player's linear program: the least v with losses ≤ v against every reply.
 *
 * Its variables are that player's weights and the opponent's regrets, one for each action of the game. Its
 * reduced costs are the opponent's weights and the player's regrets. So the negated transpose is the
 * opponent's tableau, and the dual method is the primal method on that.
 */

#ifndef TORCHPP_TABLEAU_H
#define TORCHPP_TABLEAU_H

#include "game.h"

/* The units in which the tableau's tolerances hold. */
typedef struct {
    double *weight; /* Of each action's weight. At most 1, and small for an action with large payoffs. */
    double payoff;  /* An action's regret is in units of payoff / weight. */
} Units;

/* The basic variables are values − entries·(the others), and v grows by costs·(the others). */
typedef struct {
    int player, height, width, stride;
    double *entries, *values, *costs;
    int *basic, *nonbasic; /* The action of each row, and of each column. */
    double *perturbed;     /* Positive stand-ins for the values, which the ratio test goes by. */
    double *edges;         /* The squared length of each column's edge. */
    double *spare, *row, *column;
    int pivots;
} Tableau;

void tableau_allocate(Tableau *tableau, Pool *pool, const Game *game);

/* Make a basis of independent actions with a positive `guess`. Each player must have one. */
void tableau_begin(Tableau *tableau, const Game *game, const Units *units, const double *guess);

/* Pivot until no value and no cost is negative. False if rounding or the limit on pivots prevents that. */
bool tableau_optimise(Tableau *tableau);

#endif
