/* The reduced model: its vector field, its output and its step. C99, with no allocation.
 *
 * The macros before this text give the shapes. A `pack` is KBR_LANES reals that are worked on at once, with
 * the vector extension of GCC and Clang: that many entries of a list, or, with KBR_ACROSS_RUNS, one entry for
 * that many runs. Either way a list of n numbers is PACKS(n) packs, and a list of n constants as many weights.
 */
#include <math.h>
#include <string.h>

#if KBR_SINGLE
typedef float real;
#define KBR_MATH(name) name##f
#else
typedef double real;
#define KBR_MATH(name) name
#endif

#if KBR_LANES > 1
typedef real pack __attribute__((vector_size(KBR_LANES * sizeof(real)), may_alias));
typedef __typeof__((pack){0} > (pack){0}) mask;
#else
typedef real pack;
#endif

#if KBR_ACROSS_RUNS
typedef pack number; /* one value of every run in hand */
typedef real weight;
#define IN_PACK 1
#define RUNS_IN_HAND KBR_LANES
#define LANE(x) (x)[lane]
#else
typedef real number;
typedef pack weight;
#define IN_PACK KBR_LANES
#define RUNS_IN_HAND 1
#define LANE(x) (x)
#endif

#define PACKS(count) (((count) + IN_PACK - 1) / IN_PACK)
#define NUMBERS(list) ((number *)(list))
#define REALS(weights) ((const real *)(weights))

#ifdef __GNUC__
#define INLINE static inline __attribute__((always_inline, unused))
#define SINGLE_COPY static __attribute__((noinline, unused))
#else
#define INLINE static inline
#define SINGLE_COPY static
#endif

#if KBR_LANES > 1 || (defined KBR_HORIZON && __GNUC__ >= 8) /* a controller is short of time on any processor */
#define UNROLLED _Pragma("GCC unroll 32")
#define ROLLED _Pragma("GCC unroll 1")
#else
#define UNROLLED
#define ROLLED
#endif

/* With its sizes compiled in, the code is straight. */
#if defined FIELD_SIZES && KBR_LANES > 1
#define STRAIGHT 1
#define IF_KNOWN_UNROLLED _Pragma("GCC unroll 200")
#else
#define STRAIGHT 0
#define IF_KNOWN_UNROLLED
#endif

#define EACH(i, count) for (int i = 0; i < (count); i++)
#define LARGER(a, b) ((a) > (b) ? (a) : (b))

static const pack no_pack;
static const number zero;

/* out[s] += the sum of `term` over k < count, for each s < packs. `packs` is a constant.
 * Narrow sums are split into chains, so that a multiply-add need not wait for the one before it. */
#define ADD_UP(out, packs, count, term)                                                                    \
    do {                                                                                                   \
        enum { CHAINS = (packs) < 2 ? 8 : (packs) < 3 ? 4 : (packs) < 6 ? 2 : 1 };                                  \
        const int whole = (count) / CHAINS * CHAINS;                                                       \
        pack part[CHAINS][packs];                                                                          \
        UNROLLED EACH(chain, CHAINS) UNROLLED EACH(s, packs) part[chain][s] = chain ? -no_pack : (out)[s]; \
        IF_KNOWN_UNROLLED                                                                                  \
        for (int next = 0; next < whole; next += CHAINS) UNROLLED EACH(chain, CHAINS) {                    \
            const int k = next + chain;                                                                    \
            UNROLLED EACH(s, packs) part[chain][s] += term;                                                \
        }                                                                                                  \
        UNROLLED EACH(chain, CHAINS - 1) if (whole + chain < (count)) {                                    \
            const int k = whole + chain;                                                                   \
            UNROLLED EACH(s, packs) part[CHAINS - 1 - chain][s] += term;                                   \
        }                                                                                                  \
        UNROLLED EACH(level, 3) UNROLLED EACH(chain, CHAINS / 2 >> level)                                  \
            UNROLLED EACH(s, packs) part[chain][s] += part[chain + (CHAINS / 2 >> level)][s];              \
        UNROLLED EACH(s, packs) (out)[s] = part[0][s];                                                     \
    } while (0)

#if KBR_LANES > 1
/* 2^x for x <= 0, to within rounding. Values below 2^-200 become 0, so that no product is denormal. */
INLINE pack power_of_two(pack x) {
#if KBR_SINGLE
    EACH(lane, KBR_LANES) x[lane] = exp2f(x[lane]);
    return x;
#else
    pack shifted = x + 0x1.8p52; /* leaves the nearest integer in the low bits */
    pack f = x - (shifted - 0x1.8p52), f2 = f * f, f4 = f2 * f2;
    pack low = (1.0 + f * 0.69314718055995) + f2 * (0.24022650695910097 + f * 0.05550410866444772);
    pack middle = (0.009618129107606888 + f * 0.0013333558230164974)
                + f2 * (0.0001540353044173605 + f * 1.5252657260200837e-05);
    pack high = (1.321544258792169e-06 + f * 1.0208690299958306e-07) + f2 * 7.072585949269223e-09;
    pack fraction = low + f4 * (middle + f4 * high);
    return (pack)(((mask)fraction + ((mask)shifted << 52)) & (x > -200.0));
#endif
}

INLINE pack root(pack x) {
    real lanes[KBR_LANES];
    memcpy(lanes, &x, sizeof x);
    ROLLED EACH(lane, KBR_LANES) lanes[lane] = KBR_MATH(sqrt)(lanes[lane]); /* one instruction */
    memcpy(&x, lanes, sizeof x);
    return x;
}

INLINE pack sine(pack x) {
    EACH(lane, KBR_LANES) x[lane] = sin(x[lane]);
    return x;
}

INLINE pack positive(pack x) { return (pack)((mask)x & (x > no_pack)); }
#else
INLINE real power_of_two(real x) { return KBR_MATH(exp2)(x); }
INLINE real root(real x) { return KBR_MATH(sqrt)(x); }
INLINE real sine(real x) { return KBR_MATH(sin)(x); }
INLINE real positive(real x) { return x > 0 ? x : 0; }
#endif

/* 1 / sqrt(x) for x >= 1, to within rounding. */
INLINE pack inverse_root(pack x) {
#if KBR_SINGLE && ((KBR_LANES == 8 && defined __AVX__) || (KBR_LANES == 16 && defined __AVX512F__))
    /* The processor's estimate has 12 bits or more, and this series in its error e three times as many. */
#if KBR_LANES == 16
    const pack guess = __builtin_ia32_rsqrt14ps512_mask(x, x, -1);
#else
    const pack guess = __builtin_ia32_rsqrtps256(x);
#endif
    const pack e = 1 - x * guess * guess;
    return guess + guess * e * (0.5f + e * 0.375f);
#elif !KBR_SINGLE && KBR_LANES >= 4 && defined __AVX512VL__
    /* The processor's estimate has 14 bits, and this series in its error e four times as many. */
#if KBR_LANES == 8
    const pack guess = __builtin_ia32_rsqrt14pd512_mask(x, x, -1);
#else
    const pack guess = __builtin_ia32_rsqrt14pd256_mask(x, x, -1);
#endif
    const pack e = 1 - x * guess * guess;
    return guess + guess * e * (0.5 + e * 0.375 + e * e * 0.3125);
#else
    return 1 / root(x);
#endif
}

/* 1 where a equals b, and 0 elsewhere. */
INLINE number equal(number a, number b) {
#if KBR_ACROSS_RUNS
    return (pack)((mask)(1 - zero) & (a == b));
#else
    return a == b;
#endif
}

/* NaN fails both comparisons, and so comes through. */
INLINE number clamp(number x, real low, real high) {
#if KBR_ACROSS_RUNS
    mask below = x < low, above = x > high;
    return (pack)(((mask)x & ~(below | above)) | ((mask)(zero + low) & below) | ((mask)(zero + high) & above));
#else
    x = low > x ? low : x;
    return high < x ? high : x;
#endif
}

INLINE pack power(pack x, int degree) {
    pack result = 1 - no_pack;
    EACH(i, degree) result *= x;
    return result;
}

INLINE pack cosine_squared(pack x) {
    const pack s = sine(x);
    return 1 - s * s;
}

/* (1 + first s + second s^2) e^-s, from s^2. */
INLINE pack matern(pack squared, real first, real second) {
    pack s = root(positive(squared));
    return (1 + s * (first + second * s)) * power_of_two(s * (real)-1.4426950408889634);
}

/* The derivative of `matern` with respect to s^2. */
INLINE pack matern_slope(pack squared, real first, real second) {
    const pack s = root(positive(squared) + (real)1e-30);
    return ((first - 1) / s + (2 * second - first) - second * s) * power_of_two(s * (real)-1.4426950408889634) / 2;
}
