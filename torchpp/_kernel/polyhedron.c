#include "polyhedron.h"

/* A normal whose distance from the active ones' span is below this many tolerances depends on them. */
static const double DEPENDENT = 100;
enum { MOST_STEPS_PER_CONSTRAINT = 10 };

/* Constraints are numbered with the rows first, and then the bounds. The active normals are QᵀR. */
typedef struct {
    const Polyhedron *set;
    int count, *members;
    double *multipliers;
    double *q;          /* Orthonormal rows. */
    double *r;          /* Row k has column k of the upper triangle. */
    double *violations; /* Of every constraint. */
    /* A constraint on trial: its normal is Qᵀinside + outside, and R·shares = inside. */
    double *inside, *outside, *shares;
} ActiveSet;

static inline double violation_of(const Polyhedron *set, int constraint, const double *x) {
    if (constraint >= set->rows) return -x[constraint - set->rows];
    return dot(set->normals + constraint * set->dimension, x, set->dimension) - set->limits[constraint];
}

/* Split a constraint's normal, by Gram-Schmidt. Returns the length of the part outside the span. */
VECTORISED static double split_normal(ActiveSet *active, int constraint) {
    const Polyhedron *set = active->set;
    const int d = set->dimension, count = active->count;
    double *outside = active->outside, *shares = active->shares;
    if (constraint < set->rows) {
        copy(outside, set->normals + constraint * d, d);
    } else {
        clear(outside, d);
        outside[constraint - set->rows] = -1;
    }
    clear(active->inside, count);
    double square = dot(outside, outside, d);
    for (int pass = 0; pass < 2; pass++) {
        for (int k = 0; k < count; k++) shares[k] = dot(active->q + k * d, outside, d);
        for (int k = 0; k < count; k++) add_multiple(outside, -shares[k], active->q + k * d, d);
        add_multiple(active->inside, 1, shares, count);
        /* Only cancellation calls for the second pass (Daniel, Gragg, Kaufman and Stewart, 1976). */
        const double before = square;
        square = dot(outside, outside, d);
        if (square > before / 2) break;
    }
    copy(shares, active->inside, count);
    for (int k = count - 1; k >= 0; k--) {
        shares[k] /= active->r[k * d + k];
        add_multiple(shares, -shares[k], active->r + k * d, k);
    }
    return count < d ? sqrt(square) : 0;
}

static void add_member(ActiveSet *active, int constraint, double length, double multiplier) {
    const int d = active->set->dimension, k = active->count++;
    copy(active->q + k * d, active->outside, d);
    divide(active->q + k * d, length, d);
    copy(active->r + k * d, active->inside, k);
    active->r[k * d + k] = length;
    active->members[k] = constraint;
    active->multipliers[k] = multiplier;
}

static inline void rotate(double *a, double *b, double cosine, double sine) {
    const double first = cosine * *a + sine * *b;
    *b = cosine * *b - sine * *a;
    *a = first;
}

/* Givens rotations make R triangular again. */
VECTORISED static void drop_member(ActiveSet *active, int place) {
    const int d = active->set->dimension, count = --active->count;
    double *r = active->r, *q = active->q;
    for (int k = place; k < count; k++) {
        copy(r + k * d, r + (k + 1) * d, k + 2);
        active->members[k] = active->members[k + 1];
        active->multipliers[k] = active->multipliers[k + 1];
    }
    for (int k = place; k < count; k++) {
        const double a = r[k * d + k], b = r[k * d + k + 1], length = sqrt(a * a + b * b);
        const double cosine = a / length, sine = b / length;
        for (int j = k; j < count; j++) rotate(r + j * d + k, r + j * d + k + 1, cosine, sine);
        for (int j = 0; j < d; j++) rotate(q + k * d + j, q + (k + 1) * d + j, cosine, sine);
    }
}

/* Move x until the constraint holds, and drop each inequality whose multiplier reaches zero on the way. */
static bool enforce(ActiveSet *active, int constraint, double *x) {
    const Polyhedron *set = active->set;
    const bool is_equation = constraint < set->equations;
    for (double multiplier = 0;;) {
        const double length = split_normal(active, constraint);
        const bool independent = length > DEPENDENT * set->tolerance;
        double step = independent ? violation_of(set, constraint, x) / (length * length) : INFINITY;
        int blocking = -1;
        for (int k = 0; k < active->count; k++) {
            const double share = active->shares[k];
            if (active->members[k] >= set->equations && share > set->tolerance &&
                active->multipliers[k] < step * share) {
                step = active->multipliers[k] / share;
                blocking = k;
            }
        }
        /* The set is not empty, so an equation that depends on the others follows from them. */
        if (!independent && blocking < 0) return is_equation;
        if (independent) add_multiple(x, -step, active->outside, set->dimension);
        add_multiple(active->multipliers, -step, active->shares, active->count);
        multiplier += step;
        if (blocking < 0) {
            add_member(active, constraint, length, multiplier);
            return true;
        }
        drop_member(active, blocking);
    }
}

/* Undo the drift from the active constraints, which is large after steps from a far point. */
VECTORISED static void return_to_members(ActiveSet *active, double *x) {
    const int d = active->set->dimension;
    double *moves = active->shares;
    for (int k = 0; k < active->count; k++) {
        const double *column = active->r + k * d;
        moves[k] = (violation_of(active->set, active->members[k], x) - dot(column, moves, k)) / column[k];
    }
    for (int k = 0; k < active->count; k++) add_multiple(x, -moves[k], active->q + k * d, d);
}

/* The inequality that is violated most, or −1. */
VECTORISED static int most_violated(ActiveSet *active, const double *x) {
    const Polyhedron *set = active->set;
    const int total = set->rows + set->dimension;
    for (int c = 0; c < total; c++) active->violations[c] = c < set->equations ? 0 : violation_of(set, c, x);
    for (int k = 0; k < active->count; k++) active->violations[active->members[k]] = 0;
    const int worst = argmax(active->violations, total);
    return active->violations[worst] > set->tolerance ? worst : -1;
}

static bool search(ActiveSet *active, double *x) {
    const Polyhedron *set = active->set;
    for (int row = 0; row < set->equations; row++) enforce(active, row, x);
    for (int step = 0; step < MOST_STEPS_PER_CONSTRAINT * (set->rows + set->dimension); step++) {
        return_to_members(active, x);
        const int constraint = most_violated(active, x);
        if (constraint < 0) return true;
        if (!enforce(active, constraint, x)) break;
    }
    return false;
}

bool polyhedron_project(const Polyhedron *set, double *x, double *multipliers) {
    const int d = set->dimension;
    Pool pool = {0};
    ActiveSet active = {.set = set, .members = pool_ints(&pool, d)};
    double **vectors[] = {&active.multipliers, &active.inside, &active.outside, &active.shares};
    for (size_t k = 0; k < sizeof vectors / sizeof *vectors; k++) *vectors[k] = pool_doubles(&pool, d);
    active.q = pool_doubles(&pool, d * d);
    active.r = pool_doubles(&pool, d * d);
    active.violations = pool_doubles(&pool, set->rows + d);
    const bool found = !pool.failed && search(&active, x);
    clear(multipliers, set->rows);
    for (int k = 0; k < active.count; k++) {
        if (active.members[k] < set->rows) multipliers[active.members[k]] = active.multipliers[k];
        else x[active.members[k] - set->rows] = 0;
    }
    pool_free(&pool);
    return found;
}
