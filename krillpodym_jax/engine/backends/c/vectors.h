/* Arithmetic on as many numbers at once as the processor's registers hold. A compiler would split
   a wider vector through memory, and compare its numbers one by one. */
#pragma once
#include <stdint.h>
#include <string.h>

#ifndef LANES
#if defined __AVX512F__
#define LANES 16
#elif defined __AVX2__
#define LANES 8
#else
#define LANES 4
#endif
#endif

enum { BLOCK = 16, FEWEST = BLOCK / LANES }; /* a cell's slots come in blocks of so many vectors */
enum { TAIL_WIDTH = 4, PARTNERS = 4 };
typedef float vector __attribute__((vector_size(4 * LANES), aligned(4)));
typedef int32_t whole __attribute__((vector_size(4 * LANES), aligned(4))); /* true is -1 */
typedef float four __attribute__((vector_size(16), aligned(4)));
typedef int64_t count;
#define INLINE static inline __attribute__((always_inline))
#define FOR(i, from, to) for (count i = (from); i < (to); i++)
#define FOR_FEW(i, to) _Pragma("GCC unroll 12") FOR(i, 0, to)
#define LEAST(a, b) ((a) < (b) ? (a) : (b))
#define MOST(a, b) ((a) > (b) ? (a) : (b))
#define ALL(number) ((vector){0} + (float)(number))
#define LOG2_E 1.44269504f

INLINE vector where(whole condition, vector a, vector b) {
    return (vector)(((whole)a & condition) | ((whole)b & ~condition));
}

INLINE vector least(vector a, vector b) { return where(b < a, b, a); } /* a NaN in `a` stays one */
INLINE vector most(vector a, vector b) { return where(b > a, b, a); }
INLINE vector clip(vector x, float low, float high) { return least(most(x, ALL(low)), ALL(high)); }
INLINE vector magnitude(vector x) { return (vector)((whole)x & INT32_MAX); }

INLINE int any_lane(whole found) {
    typedef uint64_t two __attribute__((vector_size(16)));
    union { whole all; two part[LANES / 4]; } u = {found};
    two q = u.part[0];
    FOR_FEW(k, LANES / 4) q |= u.part[k];
    return (q[0] | q[1]) != 0;
}

INLINE four folded(vector v) {
    union { vector all; four part[LANES / 4]; } u = {v};
    four q = u.part[0];
    FOR_FEW(k, LANES / 4 - 1) q += u.part[k + 1];
    return q;
}

INLINE four in_pairs(four a, four b) {
    return (four){a[0], a[2], b[0], b[2]} + (four){a[1], a[3], b[1], b[3]};
}

/* The sum of each of four vectors, which costs little more than that of one. */
INLINE four sums_of(const vector v[4]) {
    return in_pairs(in_pairs(folded(v[0]), folded(v[1])), in_pairs(folded(v[2]), folded(v[3])));
}

/* For memory that is not read again soon, and so need not be fetched first. `to` is aligned. */
INLINE void store_past_cache(vector *to, vector x) {
#if defined __AVX512F__ || (defined __AVX__ && LANES <= 8)
    __asm__("vmovntps %1, %0" : "=m"(*to) : "v"(x));
#else
    *to = x;
#endif
}

/* 2^t, as xla.py has it. A NaN stays one. */
INLINE vector power_of_two(vector t) {
    const vector shift = ALL(12582912 + 127);
    t = clip(t, -127, 128);
    vector shifted = t + shift, f = t - (shifted - shift);
    vector series = (((0.00133813f * f + 0.00966637f) * f + 0.05550381f) * f + 0.24022349f) * f;
    return (1 + (series + 0.69314718f) * f) * (vector)((whole)shifted << 23);
}

/* ln x, for x = 2^e m with m^2 between 1/2 and 2: ln m = 2 artanh((m - 1) / (m + 1)). */
INLINE vector logarithm(vector x) {
    whole e = ((whole)x - (whole)ALL(0.70710678f)) >> 23;
    vector m = (vector)((whole)x - e * (1 << 23)), s = (m - 1) / (m + 1), q = s * s;
    vector series = 2 + q * (2.f / 3 + q * (2.f / 5 + q * (2.f / 7 + q * (2.f / 9))));
    return __builtin_convertvector(e, vector) * 0.69314718f + s * series;
}
