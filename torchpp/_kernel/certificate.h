/* The certificate of a point, and whether it ends the solve. It takes nothing on trust from the pivots.
 *
 * It follows `ZeroSumTask.certify` and `Stopping.grade`. tests/kernel holds it to the same numbers.
 */

#ifndef TORCHPP_CERTIFICATE_H
#define TORCHPP_CERTIFICATE_H

#include "game.h"

typedef struct {
    bool nearest;
    double tol, atol; /* `atol` holds if it is positive. */
} Goal;

typedef struct {
    double *point, *v; /* Rounded to the caller's dtype. */
    double *witness;
    double epsilon, gap, scale, rounding, distance_bound;
    double value;      /* For the maximiser. */
    double *minimiser; /* That of the Lagrangian which gave the bound. */
    double *losses, *regrets, *opponent;
} Certificate;

typedef enum { FAILS, AT_ROUNDING, CONVERGED } Grade;

void certificate_allocate(Certificate *certificate, Pool *pool, const Game *game);

/* Fill in all but the witness and what follows from it, for the strategies z with these losses. */
void certify_gap(Certificate *certificate, Game *game, const double *z, const double *losses);

/* Bound the distance from the anchor to the equilibria by `witness`, or by 0 if that is NULL. */
void certify_distance(Certificate *certificate, Game *game, const double *anchor, const double *witness);

/* `strict` is for a point that is someone's guess. */
Grade certificate_grade(const Certificate *certificate, const Game *game, const Goal *goal,
                        const double *anchor, bool strict);

/* Whether strategies with these losses are so far off that no certificate is worth making. */
bool is_hopeless(const Game *game, const Goal *goal, const double *z, const double *losses);

#endif
