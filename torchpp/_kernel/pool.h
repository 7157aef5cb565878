/* Allocations that are freed together. */

#ifndef TORCHPP_POOL_H
#define TORCHPP_POOL_H

#include <stdbool.h>
#include <stdlib.h>

enum { POOL_BLOCKS = 64 };

typedef struct {
    void *blocks[POOL_BLOCKS];
    int count;
    bool failed; /* Test this once, after the last allocation and before the first use. */
} Pool;

static inline void *pool_take(Pool *pool, size_t bytes) {
    void *block = pool->count < POOL_BLOCKS ? malloc(bytes) : NULL;
    if (block) pool->blocks[pool->count++] = block;
    else pool->failed = true;
    return block;
}

static inline double *pool_doubles(Pool *pool, int count) {
    return pool_take(pool, (size_t)count * sizeof(double));
}
static inline int *pool_ints(Pool *pool, int count) { return pool_take(pool, (size_t)count * sizeof(int)); }

static inline void pool_free(Pool *pool) {
    while (pool->count) free(pool->blocks[--pool->count]);
}

#endif
