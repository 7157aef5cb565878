/* Arithmetic on vectors, written so that a compiler can vectorise it without reordering sums. */

#ifndef TORCHPP_VECTORS_H
#define TORCHPP_VECTORS_H

#include <float.h>
#include <math.h>
#include <string.h>

/* A second copy of a hot function for AVX and FMA, chosen when the library loads. */
#if defined(__x86_64__) && defined(__GLIBC__) && defined(__GNUC__) && !defined(__clang__)
#define VECTORISED __attribute__((target_clones("fma", "default")))
#else
#define VECTORISED
#endif

/* Unlike fmin and fmax, each is one instruction. A NaN in `b` is passed on. */
static inline double lesser(double a, double b) { return a < b ? a : b; }
static inline double greater(double a, double b) { return a > b ? a : b; }

static inline void clear(double *a, int count) { memset(a, 0, (size_t)count * sizeof *a); }
static inline void copy(double *to, const double *from, int count) {
    memcpy(to, from, (size_t)count * sizeof *to);
}

static inline double dot(const double *a, const double *b, int count) {
    double lanes[4] = {0, 0, 0, 0}, rest = 0;
    int i = 0;
    for (; i + 4 <= count; i += 4)
        for (int k = 0; k < 4; k++) lanes[k] += a[i + k] * b[i + k];
    for (; i < count; i++) rest += a[i] * b[i];
    return (lanes[0] + lanes[2]) + (lanes[1] + lanes[3]) + rest;
}

static inline double sum(const double *a, int count) {
    double total = 0;
    for (int i = 0; i < count; i++) total += a[i];
    return total;
}

static inline double distance(const double *a, const double *b, int count) {
    double squares = 0;
    for (int i = 0; i < count; i++) squares += (a[i] - b[i]) * (a[i] - b[i]);
    return sqrt(squares);
}

static inline void add_multiple(double *restrict to, double factor, const double *restrict from, int count) {
    for (int i = 0; i < count; i++) to[i] += factor * from[i];
}

static inline void divide(double *a, double divisor, int count) {
    for (int i = 0; i < count; i++) a[i] /= divisor;
}

/* The first of equals, as in torch. The index is valid whatever the entries are. */
static inline int argmin(const double *a, int count) {
    int best = 0;
    double least = a[0];
    for (int i = 1; i < count; i++) {
        best = a[i] < least ? i : best;
        least = lesser(a[i], least);
    }
    return best;
}

static inline int argmax(const double *a, int count) {
    int best = 0;
    double most = a[0];
    for (int i = 1; i < count; i++) {
        best = a[i] > most ? i : best;
        most = greater(a[i], most);
    }
    return best;
}

#endif
