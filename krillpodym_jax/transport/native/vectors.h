/* Arithmetic on sixteen numbers at once. */
#include <stdint.h>
#include <string.h>

enum { LANES = 16, TAIL_WIDTH = 4, PARTNERS = 4 };
typedef float vector __attribute__((vector_size(4 * LANES), aligned(4)));
typedef int32_t whole __attribute__((vector_size(4 * LANES), aligned(4))); /* a comparison gives -1 or 0 */
typedef int64_t count;
#define INLINE static inline __attribute__((always_inline))
#define FOR(i, from, to) for (count i = (from); i < (to); i++)
#define FOR_FEW(i, to) _Pragma("GCC unroll 6") FOR(i, 0, to)
#define LEAST(a, b) ((a) < (b) ? (a) : (b))
#define MOST(a, b) ((a) > (b) ? (a) : (b))
#define ALL(number) ((vector){0} + (float)(number))
#define LOG2_E 1.44269504f

INLINE vector where(whole condition, vector a, vector b) { return (vector)(((whole)a & condition) | ((whole)b & ~condition)); }
INLINE vector least(vector a, vector b) { return where(b < a, b, a); } /* a NaN in `a` stays one */
INLINE vector most(vector a, vector b) { return where(b > a, b, a); }
INLINE vector clip(vector x, float low, float high) { return least(most(x, ALL(low)), ALL(high)); }
INLINE vector magnitude(vector x) { return (vector)((whole)x & INT32_MAX); }

INLINE int any_lane(whole found) {
    typedef uint64_t quarter __attribute__((vector_size(LANES)));
    union { whole all; quarter part[4]; } u = {found};
    quarter q = (u.part[0] | u.part[1]) | (u.part[2] | u.part[3]);
    return (q[0] | q[1]) != 0;
}

INLINE float sum_of(vector v) {
    typedef float quarter __attribute__((vector_size(LANES)));
    union { vector all; quarter part[4]; } u = {v};
    quarter q = (u.part[0] + u.part[1]) + (u.part[2] + u.part[3]);
    return (q[0] + q[2]) + (q[1] + q[3]);
}

/* For memory that is not read again soon, and so need not be fetched first. `to` is aligned. */
INLINE void store_past_cache(vector *to, vector x) {
#if defined __AVX512F__
    __asm__("vmovntps %1, %0" : "=m"(*to) : "v"(x));
#elif defined __AVX__
    typedef float half __attribute__((vector_size(2 * LANES)));
    union { vector all; half part[2]; } u = {x};
    FOR_FEW(k, 2) __asm__("vmovntps %1, %0" : "=m"(((half *)to)[k]) : "x"(u.part[k]));
#else
    *to = x;
#endif
}

/* 2^t, as core/kernels.py has it. A NaN stays one. */
INLINE vector power_of_two(vector t) {
    const vector shift = ALL(12582912 + 127);
    t = clip(t, -127, 128);
    vector shifted = t + shift, f = t - (shifted - shift);
    vector series = (((0.00133813f * f + 0.00966637f) * f + 0.05550381f) * f + 0.24022349f) * f;
    return (1 + (series + 0.69314718f) * f) * (vector)((whole)shifted << 23);
}

/* ln x, for x = 2^e m with m between the square roots of 1/2 and 2: ln m = 2 artanh((m - 1) / (m + 1)). */
INLINE vector logarithm(vector x) {
    whole e = ((whole)x - (whole)ALL(0.70710678f)) >> 23;
    vector m = (vector)((whole)x - e * (1 << 23)), s = (m - 1) / (m + 1), q = s * s;
    vector series = 2 + q * (2.f / 3 + q * (2.f / 5 + q * (2.f / 7 + q * (2.f / 9))));
    return __builtin_convertvector(e, vector) * 0.69314718f + s * series;
}
