/* The reduced model: its vector field, its output and its step. C99, with no allocation.
 *
 * The macros before this text give the shapes. KBR_LANES numbers are worked on at once, with the vector
 * extension of GCC and Clang: that many centres of one run, or, with KBR_ACROSS_RUNS, that many runs.
 */
#include <math.h>
#include <string.h>

typedef KBR_REAL real;

#if KBR_LANES > 1
typedef real pack __attribute__((vector_size(KBR_LANES * sizeof(real)), aligned(sizeof(real))));
typedef long long mask __attribute__((vector_size(KBR_LANES * sizeof(real))));
#else
typedef real pack;
#endif

#if KBR_ACROSS_RUNS
typedef pack number; /* one value of every run in hand */
typedef real weight; /* one value of every centre in hand */
#else
typedef real number;
typedef pack weight;
#endif

#ifdef __GNUC__
#define INLINE static inline __attribute__((always_inline, unused))
#define SINGLE_COPY static __attribute__((noinline, unused))
#else
#define INLINE static inline
#define SINGLE_COPY static
#endif

#define EACH(i, count) for (int i = 0; i < (count); i++)
#define LARGER(a, b) ((a) > (b) ? (a) : (b))
#define WIDEST LARGER(KBR_ORDER, KBR_OUTPUTS)
#define TILE 16
#define MOST_SUBSTEPS 1000000

static const pack no_pack;
static const number zero;

/* ---- Arithmetic ---- */

#if KBR_LANES > 1
/* 2^x for x <= 0, to within rounding. Values below 2^-200 become 0, so that no product is denormal. */
INLINE pack power_of_two(pack x) {
    pack shifted = x + 0x1.8p52; /* leaves the nearest integer in the low bits */
    pack f = x - (shifted - 0x1.8p52), f2 = f * f, f4 = f2 * f2;
    pack low = (1.0 + f * 0.69314718055995) + f2 * (0.24022650695910097 + f * 0.05550410866444772);
    pack middle = (0.009618129107606888 + f * 0.0013333558230164974)
                + f2 * (0.0001540353044173605 + f * 1.5252657260200837e-05);
    pack high = (1.321544258792169e-06 + f * 1.0208690299958306e-07) + f2 * 7.072585949269223e-09;
    pack fraction = low + f4 * (middle + f4 * high);
    return (pack)(((mask)fraction + ((mask)shifted << 52)) & (x > -200.0));
}

INLINE pack root(pack x) {
    EACH(lane, KBR_LANES) x[lane] = x[lane] > 0 ? sqrt(x[lane]) : 0;
    return x;
}
#else
INLINE real power_of_two(real x) { return KBR_MATH(exp2)(x); }
INLINE real root(real x) { return x > 0 ? KBR_MATH(sqrt)(x) : 0; }
#endif

INLINE number total(pack x) {
#if KBR_ACROSS_RUNS || KBR_LANES == 1
    return x;
#else
    typedef real pair __attribute__((vector_size(2 * sizeof(real))));
    pair parts[KBR_LANES / 2];
    memcpy(parts, &x, sizeof x);
    for (int half = KBR_LANES / 4; half; half /= 2) EACH(i, half) parts[i] += parts[i + half];
    return parts[0][0] + parts[0][1];
#endif
}

/* NaN fails both comparisons, and so comes through. */
INLINE number clamp(number x, real low, real high) {
#if KBR_ACROSS_RUNS
    mask below = x < low, above = x > high;
    return (pack)(((mask)x & ~(below | above)) | ((mask)(zero + low) & below) | ((mask)(zero + high) & above));
#else
    return x < low ? low : x > high ? high : x;
#endif
}

INLINE pack power(pack x, int degree) {
    pack result = x;
    EACH(i, degree - 1) result *= x;
    return result;
}

/* (1 + first s + second s^2) e^-s, from s^2. */
INLINE pack matern(pack squared, real first, real second) {
    pack s = root(squared);
    return (1 + s * (first + second * s)) * power_of_two(s * (real)-1.4426950408889634);
}

/* ---- Kernel expansions ---- */

/* A kernel is a formula in `leaves` quadratics a[i] of the point. Each centre also has `copies` rows of
 * coefficients: one plain, and, if the model is control-affine, one for each input. The centres follow
 * `struct weights` in memory, in blocks of as many as are in hand: the field's, then the output's. */
struct shape {
    int outputs, inputs, dimensions, copies, leaves, blocks, is_field;
};

#define EXPANSION(X, outputs)                                                                              \
    struct {                                                                                               \
        real affine[outputs][1 + KBR_ORDER + KBR_INPUTS];                                                  \
        real beyond[outputs][KBR_ORDER]; /* the slope outside the limits */                                \
        real curvature[X##_LEAVES][KBR_ORDER + KBR_INPUTS];                                                \
    }

struct weights {
    real max_step, stiff, u_shift[KBR_INPUTS], u_gain[KBR_INPUTS], y_shift[KBR_OUTPUTS], y_scale[KBR_OUTPUTS];
    real z_limits[2][KBR_ORDER], z_region[2][KBR_ORDER], u_region[2][KBR_INPUTS];
    EXPANSION(FIELD, KBR_ORDER) field;
    EXPANSION(OUTPUT, KBR_OUTPUTS) output;
};

struct model {
    const struct weights *weights;
    number field_at_rest[KBR_ORDER], output_at_rest[KBR_OUTPUTS];
    double step; /* the one that `matrices` are for */
    real matrices[6][KBR_ORDER][KBR_ORDER];
};

INLINE void expand(const struct shape s, const struct weights *w, const number *z, const number *u,
                   const number *at_rest, number *out) {
    const int arguments = s.leaves * (1 + s.dimensions), rows = arguments + s.copies * s.outputs;
    const weight *row = (const weight *)(w + 1) + (s.is_field ? 0 : FIELD_BLOCKS * FIELD_ROWS);
    number v[KBR_ORDER + KBR_INPUTS], shared[LARGER(FIELD_LEAVES, OUTPUT_LEAVES)];
    pack sums[1 + KBR_INPUTS][WIDEST];

    EACH(i, KBR_ORDER) v[i] = clamp(z[i], w->z_limits[0][i], w->z_limits[1][i]);
    EACH(i, KBR_INPUTS) v[KBR_ORDER + i] = u[i];
    EACH(leaf, s.leaves) {
        const real *curvature = s.is_field ? w->field.curvature[leaf] : w->output.curvature[leaf];
        shared[leaf] = zero;
        EACH(i, s.dimensions) shared[leaf] += curvature[i] * v[i] * v[i];
    }
    EACH(copy, s.copies) EACH(o, s.outputs) sums[copy][o] = no_pack;

    /* Three short loops, not one long one: the processor then overlaps many more of their rounds. */
    for (int left = s.blocks; left > 0; left -= TILE, row += TILE * rows) {
        const int count = left < TILE ? left : TILE;
        pack a[TILE][LARGER(FIELD_LEAVES, OUTPUT_LEAVES)], k[TILE];
        EACH(block, count) EACH(leaf, s.leaves) {
            const weight *quadratic = row + block * rows + leaf * (1 + s.dimensions);
            pack sum = quadratic[0] - no_pack;
            EACH(i, s.dimensions) sum += quadratic[1 + i] * v[i];
            a[block][leaf] = sum + shared[leaf];
        }
        EACH(block, count) k[block] = s.is_field ? FIELD_KERNEL(a[block]) : OUTPUT_KERNEL(a[block]);
        EACH(block, count) EACH(copy, s.copies) EACH(o, s.outputs)
            sums[copy][o] += row[block * rows + arguments + copy * s.outputs + o] * k[block];
    }

    EACH(o, s.outputs) {
        const real *affine = s.is_field ? w->field.affine[o] : w->output.affine[o];
        const real *beyond = s.is_field ? w->field.beyond[o] : w->output.beyond[o];
        number sum = affine[0] - zero;
        EACH(i, KBR_ORDER + s.inputs) sum += affine[1 + i] * v[i];
        EACH(i, KBR_ORDER) sum += beyond[i] * (z[i] - v[i]);
        EACH(i, s.copies - 1) sums[0][o] += sums[1 + i][o] * u[i];
        out[o] = sum + total(sums[0][o]) - at_rest[o];
    }
}

/* One compiled copy of each, so that rounding at rest cancels exactly. Inputs and outputs are scaled. */
SINGLE_COPY void field(const struct model *m, const number *z, const number *u, number *rate) {
    const struct shape s = {KBR_ORDER, FIELD_INPUTS, FIELD_DIMENSIONS, FIELD_COPIES, FIELD_LEAVES,
                            FIELD_BLOCKS, 1};
    expand(s, m->weights, z, u, m->field_at_rest, rate);
}

SINGLE_COPY void scaled_output(const struct model *m, const number *z, const number *u, number *y) {
    const struct shape s = {KBR_OUTPUTS, OUTPUT_INPUTS, OUTPUT_DIMENSIONS, OUTPUT_COPIES, OUTPUT_LEAVES,
                            OUTPUT_BLOCKS, 0};
    expand(s, m->weights, z, u, m->output_at_rest, y);
}

INLINE void prepare(struct model *m, const struct weights *weights) {
    number origin[KBR_ORDER + KBR_INPUTS], value[WIDEST];
    memset(m, 0, sizeof *m);
    memset(origin, 0, sizeof origin);
    m->weights = weights;
    field(m, origin, origin, value);
    EACH(i, KBR_ORDER) m->field_at_rest[i] = FIELD_PINNED ? value[i] : zero;
    scaled_output(m, origin, origin, value);
    EACH(i, KBR_OUTPUTS) m->output_at_rest[i] = OUTPUT_PINNED ? value[i] : zero;
}

/* ---- In the user's units ---- */

/* The input is a polynomial in the fraction of the interval, with `terms` rows of KBR_INPUTS numbers. */
INLINE void scaled_input(const struct weights *w, const number *piece, int terms, real fraction, number *u) {
    EACH(i, KBR_INPUTS) {
        number value = piece[(terms - 1) * KBR_INPUTS + i];
        for (int d = terms - 2; d >= 0; d--) value = value * fraction + piece[d * KBR_INPUTS + i];
        u[i] = (value - w->u_shift[i]) * w->u_gain[i];
    }
}

INLINE void rate_at(const struct model *m, const number *z, const number *piece, int terms, real fraction,
                    number *rate) {
    number u[KBR_INPUTS];
    scaled_input(m->weights, piece, terms, fraction, u);
    field(m, z, u, rate);
}

INLINE void output_at(const struct model *m, const number *z, const number *input, number *y) {
    number u[KBR_INPUTS];
    scaled_input(m->weights, input, 1, 0, u);
    scaled_output(m, z, u, y);
    EACH(i, KBR_OUTPUTS) y[i] = m->weights->y_shift[i] + m->weights->y_scale[i] * y[i];
}

INLINE int outside_region(const struct weights *w, const real *z, const real *u) {
    int outside = 0;
    EACH(i, KBR_ORDER) outside |= (z[i] < w->z_region[0][i]) | (z[i] > w->z_region[1][i]);
    EACH(i, KBR_INPUTS) outside |= (u[i] < w->u_region[0][i]) | (u[i] > w->u_region[1][i]);
    return outside;
}

/* ---- Steps ---- */

#define EACH_ENTRY EACH(i, KBR_ORDER) EACH(j, KBR_ORDER)
typedef double matrix[KBR_ORDER][KBR_ORDER];

/* b = a b */
static void multiply(matrix a, matrix b) {
    matrix product = {{0}};
    EACH_ENTRY EACH(k, KBR_ORDER) product[i][k] += a[i][j] * b[j][k];
    memcpy(b, product, sizeof product);
}

/* The matrices of a step of length h, from phi_k(A) = sum_j A^j / (j + k)! by scaling and doubling. */
static void set_step(struct model *m, double h) {
    matrix a, phi[4], next[4], term = {{0}};
    double norm = 0;
    int doublings = 1;
    EACH_ENTRY norm += fabs(h * m->weights->field.beyond[i][j]);
    while (doublings < 200 && ldexp(norm, -doublings) > 0.5) doublings++;
    EACH_ENTRY a[i][j] = ldexp(h * m->weights->field.beyond[i][j], -doublings);
    memset(phi, 0, sizeof phi);
    EACH(i, KBR_ORDER) term[i][i] = 1;
    for (double n = 1; n < 17; n++) { /* term = A^(n-1) / (n-1)! */
        const double share[4] = {1, 1 / n, 1 / (n * (n + 1)), 1 / (n * (n + 1) * (n + 2))};
        EACH(k, 4) EACH_ENTRY phi[k][i][j] += share[k] * term[i][j];
        multiply(a, term);
        EACH_ENTRY term[i][j] /= n;
    }
    while (doublings--) {
        memcpy(next, phi, sizeof phi);
        EACH(k, 4) multiply(phi[0], next[k]);
        EACH_ENTRY {
            m->matrices[0][i][j] = (real)(h * phi[1][i][j] / 2); /* the last round leaves those of h/2 */
            m->matrices[1][i][j] = (real)(h * phi[2][i][j]);
            phi[3][i][j] = (next[3][i][j] + phi[1][i][j] / 2 + phi[2][i][j] + phi[3][i][j]) / 8;
            phi[2][i][j] = (next[2][i][j] + phi[1][i][j] + phi[2][i][j]) / 4;
            phi[1][i][j] = (next[1][i][j] + phi[1][i][j]) / 2;
            phi[0][i][j] = next[0][i][j];
        }
    }
    EACH_ENTRY {
        m->matrices[2][i][j] = (real)(h * phi[1][i][j]);
        m->matrices[3][i][j] = (real)(h * 2 * phi[2][i][j]);
        m->matrices[4][i][j] = (real)(h * (2 * phi[2][i][j] - 4 * phi[3][i][j]));
        m->matrices[5][i][j] = (real)(h * (4 * phi[3][i][j] - phi[2][i][j]));
    }
    m->step = h;
}

/* out = base + matrix `index` times x */
INLINE void move(const struct model *m, const number *base, int index, const number *x, number *out) {
    EACH(i, KBR_ORDER) {
        number sum = base[i];
        EACH(j, KBR_ORDER) sum += m->matrices[index][i][j] * x[j];
        out[i] = sum;
    }
}

/* How far the rate at `point` is from its linear prediction. */
INLINE void defect(const struct model *m, const number *z, const number *first, const number *point,
                   const number *piece, int terms, real fraction, number *out) {
    number predicted[KBR_ORDER];
    EACH(i, KBR_ORDER) predicted[i] = first[i];
    EACH_ENTRY predicted[i] += m->weights->field.beyond[i][j] * (point[j] - z[j]);
    rate_at(m, point, piece, terms, fraction, out);
    EACH(i, KBR_ORDER) out[i] -= predicted[i];
}

/* Krogstad's exponential method: fourth order, and exact for the linear part however stiff it is. */
SINGLE_COPY void exponential_step(struct model *m, number *z, double h, const number *piece, int terms,
                                  real start, real share) {
    number first[KBR_ORDER], second[KBR_ORDER], third[KBR_ORDER], fourth[KBR_ORDER];
    number point[KBR_ORDER], whole[KBR_ORDER];
    if (fabs(h - m->step) > 1e-11 * h) set_step(m, h);
    rate_at(m, z, piece, terms, start, first);
    move(m, z, 0, first, point);
    move(m, z, 2, first, whole);
    defect(m, z, first, point, piece, terms, start + share / 2, second);
    move(m, point, 1, second, point);
    defect(m, z, first, point, piece, terms, start + share / 2, third);
    move(m, whole, 3, third, point);
    EACH(i, KBR_ORDER) second[i] += third[i];
    move(m, whole, 4, second, whole);
    defect(m, z, first, point, piece, terms, start + share, fourth);
    move(m, whole, 5, fourth, z);
}

/* Kutta's 3/8 rule, which is torchdiffeq's rk4. */
INLINE void explicit_step(const struct model *m, number *z, double length, const number *piece, int terms,
                          real start, real share) {
    const real h = (real)length, third = (real)(length / 3);
    number k1[KBR_ORDER], k2[KBR_ORDER], k3[KBR_ORDER], k4[KBR_ORDER], point[KBR_ORDER];
    rate_at(m, z, piece, terms, start, k1);
    EACH(i, KBR_ORDER) point[i] = z[i] + third * k1[i];
    rate_at(m, point, piece, terms, start + share / 3, k2);
    EACH(i, KBR_ORDER) point[i] = z[i] - third * k1[i] + h * k2[i];
    rate_at(m, point, piece, terms, start + 2 * share / 3, k3);
    EACH(i, KBR_ORDER) point[i] = z[i] + h * (k1[i] - k2[i]) + h * k3[i];
    rate_at(m, point, piece, terms, start + share, k4);
    EACH(i, KBR_ORDER) z[i] = z[i] + h / 8 * (k1[i] + 3 * (k2[i] + k3[i])) + h / 8 * k4[i];
}

/* Moves z over one interval. Returns 0, having done nothing, if the duration is not positive or too long. */
INLINE int advance(struct model *m, number *z, double duration, const number *piece, int terms) {
    const double needed = ceil(duration / m->weights->max_step), count = needed > 1 ? needed : 1;
    if (!(duration > 0 && needed <= MOST_SUBSTEPS)) return 0;
    EACH(k, (int)count) {
        const real start = (real)(k / count), share = (real)(1 / count);
        if (m->weights->stiff) exponential_step(m, z, duration / count, piece, terms, start, share);
        else explicit_step(m, z, duration / count, piece, terms, start, share);
    }
    return 1;
}
