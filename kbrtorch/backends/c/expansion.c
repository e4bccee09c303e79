
/* ---- Kernel expansions ---- */

#define AFFINE (1 + KBR_ORDER + KBR_INPUTS)
#define STATE_PACKS PACKS(KBR_ORDER)
#define OUTPUT_PACKS PACKS(KBR_OUTPUTS)
#define AXIS_PACKS PACKS(AFFINE - 1 < 8 ? AFFINE - 1 : 8)
#define LEAVES LARGER(FIELD_LEAVES, OUTPUT_LEAVES)

/* The terms are 1, z, u and the monomials; then the sections at the centres, once plain and perhaps once times
 * each input; then two sections for each direction. Each of these groups fills whole packs.
 * The sizes are followed by a pair for each monomial: an earlier term, and the affine one that multiplies it. */
enum { MONOMIALS, CENTRE_PACKS, COPIES, DIRECTION_PACKS, PINNED, PAIRS };

/* The weights of the field follow this in memory, and then those of the output. */
struct weights {
    weight step[PACKS(3)]; /* the longest step, whether it is exponential, and its number of stages */
    weight u_shift[PACKS(KBR_INPUTS)], u_gain[PACKS(KBR_INPUTS)], y_shift[OUTPUT_PACKS], y_scale[OUTPUT_PACKS];
    weight y_limits[2][OUTPUT_PACKS];
    weight z_limits[2][STATE_PACKS], u_limits[2][PACKS(KBR_INPUTS)]; /* the second are of the scaled inputs */
    weight z_region[2][STATE_PACKS], u_region[2][PACKS(KBR_INPUTS)];
    weight axes[AFFINE - 1][AXIS_PACKS], axes_region[2][AXIS_PACKS];
};

struct model {
    const struct weights *weights;
    const int *sizes[2]; /* of the field and the output, unless they are compiled in */
    double step; /* the one that `tableau` is for */
#ifdef KBR_TABLEAU_APART
    weight (*tableau)[KBR_ORDER][STATE_PACKS];
#else
    weight tableau[10][KBR_ORDER][STATE_PACKS];
#endif
};

struct expansion {
    const int *sizes;
    int is_field, leaves, sections, ridges, packs; /* the last three count packs of terms */
    const weight *beyond;       /* the slope outside the limits, a list for each state and each input */
    const weight *coefficients; /* a list for each term */
    const weight *curvature;    /* a kernel is a formula in `leaves` quadratics, which share these squares */
    const weight *centres;      /* for each pack and leaf, the AFFINE other weights of its quadratic */
    const weight *directions;   /* for each pack, AFFINE weights */
    const weight *end;
};

INLINE struct expansion expansion_at(const weight *start, const int *sizes, int is_field) {
    const int width = is_field ? STATE_PACKS : OUTPUT_PACKS;
    struct expansion e;
    e.sizes = sizes, e.is_field = is_field, e.leaves = is_field ? FIELD_LEAVES : OUTPUT_LEAVES;
    e.sections = PACKS(AFFINE + sizes[MONOMIALS]);
    e.ridges = e.sections + sizes[COPIES] * sizes[CENTRE_PACKS];
    e.packs = e.ridges + 2 * sizes[DIRECTION_PACKS];
    e.beyond = start;
    e.coefficients = e.beyond + (AFFINE - 1) * width;
    e.curvature = e.coefficients + e.packs * IN_PACK * width;
    e.centres = e.curvature + e.leaves * PACKS(AFFINE);
    e.directions = e.centres + sizes[CENTRE_PACKS] * e.leaves * AFFINE;
    e.end = e.directions + sizes[DIRECTION_PACKS] * AFFINE;
    return e;
}

#ifdef FIELD_SIZES
static const int field_sizes[] = {FIELD_SIZES}, output_sizes[] = {OUTPUT_SIZES};
#define SIZES(m, part) ((part) ? output_sizes : field_sizes)
#else
#define SIZES(m, part) (m)->sizes[part]
#endif

INLINE struct expansion field_of(const struct model *m) {
    return expansion_at((const weight *)(m->weights + 1), SIZES(m, 0), 1);
}

INLINE struct expansion output_of(const struct model *m) { return expansion_at(field_of(m).end, SIZES(m, 1), 0); }

/* An affine function of z and u, for each entry of a pack. */
INLINE pack along(const weight *weights, const number *terms) {
    pack sums[2] = {weights[0] - no_pack, -no_pack};
    UNROLLED for (int k = AFFINE - 1; k; k--) sums[k % 2] += weights[k] * terms[k]; /* u is known before z */
    return sums[0] + sums[1];
}

INLINE void shared_squares(const struct expansion e, const number *terms, number *squares) {
    EACH(leaf, e.leaves) {
        squares[leaf] = zero;
        EACH(i, AFFINE - 1)
            squares[leaf] += REALS(e.curvature + leaf * PACKS(AFFINE))[1 + i] * terms[1 + i] * terms[1 + i];
    }
}

INLINE void leaves_at(const struct expansion e, int centre, const number *terms, const number *squares, pack *a) {
    EACH(leaf, e.leaves) a[leaf] = along(e.centres + (centre * e.leaves + leaf) * AFFINE, terms) + squares[leaf];
}

INLINE int within_limits(const struct weights *w, const pack *z, const number *u) {
    int within = 1;
#if !KBR_ACROSS_RUNS
    UNROLLED EACH(i, KBR_ORDER)
        within &= (NUMBERS(z)[i] >= REALS(w->z_limits[0])[i]) & (NUMBERS(z)[i] <= REALS(w->z_limits[1])[i]);
    UNROLLED EACH(i, KBR_INPUTS) within &= (u[i] >= REALS(w->u_limits[0])[i]) & (u[i] <= REALS(w->u_limits[1])[i]);
#endif
    return (void)w, (void)z, (void)u, within;
}

/* Narrow sums have two chains, as in ADD_UP. */
#define ADD_TERM(chain, k, term) \
    UNROLLED EACH(s, width) sums[(width < 6) * (chain) * width + s] += e.coefficients[(k) * width + s] * (term)

enum { WITHIN_LIMITS = 1, NO_MONOMIALS = 2 }; /* what may be left out: the clamp, and what Horner's rule does */

/* With a `width`, monomials and directions join `sums` as they are found, which hides the time of finding them. */
INLINE void find_terms(const struct expansion e, const struct weights *w, const pack *z, const number *u,
                       int shortcuts, pack *list, const int width, pack *restrict sums) {
    const int monomials = shortcuts & NO_MONOMIALS ? 0 : e.sizes[MONOMIALS];
    const int centres = e.sizes[CENTRE_PACKS], directions = e.sizes[DIRECTION_PACKS], *pairs = e.sizes + PAIRS;
    number *terms = NUMBERS(list), affine[AFFINE], squares[LEAVES];
    affine[0] = 1 - zero;
    UNROLLED EACH(i, KBR_ORDER) {
        const number value = NUMBERS(z)[i];
        affine[1 + i] = shortcuts & WITHIN_LIMITS ? value : clamp(value, REALS(w->z_limits[0])[i], REALS(w->z_limits[1])[i]);
    }
    number *const held = affine + 1 + KBR_ORDER;
    UNROLLED EACH(i, KBR_INPUTS)
        held[i] = shortcuts & WITHIN_LIMITS ? u[i] : clamp(u[i], REALS(w->u_limits[0])[i], REALS(w->u_limits[1])[i]);
    UNROLLED EACH(i, AFFINE) terms[i] = affine[i];
    IF_KNOWN_UNROLLED EACH(d, directions) {
        const pack a = along(e.directions + d * AFFINE, affine), square = 1 + a * a, inverse = inverse_root(square);
        const pack hyperbola = square * inverse - 1, sigmoid = a * inverse;
        list[e.ridges + d] = hyperbola, list[e.ridges + directions + d] = sigmoid;
        ADD_TERM(0, e.ridges + d, hyperbola);
        ADD_TERM(1, e.ridges + directions + d, sigmoid);
    }
    for (int next = 0; next < monomials; next += 2) UNROLLED EACH(chain, 2) if (next + chain < monomials) {
        const int k = next + chain;
        const number term = terms[AFFINE + k] = terms[pairs[2 * k]] * terms[pairs[2 * k + 1]];
        ADD_TERM(chain, AFFINE + k, term);
    }
    if (!centres) return;
    shared_squares(e, affine, squares);
    EACH(c, centres) {
        pack a[LEAVES];
        leaves_at(e, c, affine, squares, a);
        if (e.is_field) list[e.sections + c] = FIELD_KERNEL(a);
        else list[e.sections + c] = OUTPUT_KERNEL(a);
    }
    EACH(i, e.sizes[COPIES] - 1) EACH(c, centres) list[e.sections + (1 + i) * centres + c] = list[e.sections + c] * held[i];
}

/* A pinned expansion is zero but for rounding where its PINNED variables are. This factor makes it exactly so. */
INLINE number unless_resting(const struct expansion e, const number *terms) {
    number size = (real)!e.sizes[PINNED] - zero;
    IF_KNOWN_UNROLLED EACH(i, e.sizes[PINNED]) size += terms[1 + i] * terms[1 + i];
    return 1 - equal(size, zero);
}

#ifdef FIELD_SIZES
#define ROOM(count) (count)
#else
#define ROOM(count) (kept ? 1 : e.packs)
#endif

#define COEFFICIENT(k) e.coefficients[k * (e.is_field ? STATE_PACKS : OUTPUT_PACKS) + s]
#if !STRAIGHT
#define FIELD_POLYNOMIAL(C, a) no_pack
#define OUTPUT_POLYNOMIAL(C, a) no_pack
#endif

/* Defines name(): the terms times their coefficients, continued linearly beyond the limits. Inputs and outputs
 * are scaled. The terms are left in `kept`, if that is given. */
#define DEFINE_EXPANSION(name, of, width, TERM_PACKS, POLYNOMIAL)                                          \
    SINGLE_COPY void name(const struct model *m, const pack *z, const number *u, pack *out, pack *kept) {  \
        const struct expansion e = of(m);                                                                  \
        const weight *others = e.coefficients + e.sections * IN_PACK * width;                              \
        const int first = AFFINE + (KBR_ACROSS_RUNS ? 0 : e.sizes[MONOMIALS]);                             \
        const int last = KBR_ACROSS_RUNS ? e.ridges : e.packs, by_horner = STRAIGHT && !kept;               \
        pack room[ROOM(TERM_PACKS)], *list = kept ? kept : room, sum[2 * width];                           \
        const number *terms = NUMBERS(list), *later = NUMBERS(list + e.sections);                          \
        UNROLLED EACH(s, 2 * width) sum[s] = -no_pack;                                                     \
        find_terms(e, m->weights, z, u, by_horner * NO_MONOMIALS, list, KBR_ACROSS_RUNS * width, sum);     \
        UNROLLED EACH(k, KBR_ORDER) UNROLLED EACH(s, width)                                                \
            sum[s] += e.beyond[k * width + s] * (NUMBERS(z)[k] - terms[1 + k]);                            \
        UNROLLED EACH(k, KBR_INPUTS) UNROLLED EACH(s, width)                                               \
            sum[width + s] += e.beyond[(KBR_ORDER + k) * width + s] * (u[k] - terms[1 + KBR_ORDER + k]);   \
        if (by_horner) UNROLLED EACH(s, width) sum[s] += POLYNOMIAL(COEFFICIENT, terms);                   \
        else ADD_UP(sum, width, first, e.coefficients[k * width + s] * terms[k]);                          \
        if (last > e.sections)                                                                             \
            ADD_UP(sum, width, (last - e.sections) * IN_PACK, others[k * width + s] * later[k]);           \
        EACH(s, width) out[s] = (sum[s] + sum[width + s]) * unless_resting(e, terms);                      \
    }

DEFINE_EXPANSION(field, field_of, STATE_PACKS, FIELD_TERM_PACKS, FIELD_POLYNOMIAL)
DEFINE_EXPANSION(scaled_output, output_of, OUTPUT_PACKS, OUTPUT_TERM_PACKS, OUTPUT_POLYNOMIAL)

#if STRAIGHT && !KBR_ACROSS_RUNS
/* The same for the usual case, in registers. A branch, unlike a clamp, keeps nothing waiting. */
#define DEFINE_QUICK(name, general, of, width, TERM_PACKS, POLYNOMIAL)                                     \
    INLINE void name(const struct model *m, const pack *z, const number *u, pack *out) {                   \
        const struct expansion e = of(m);                                                                  \
        const weight *others = e.coefficients + e.sections * IN_PACK * width;                              \
        pack list[TERM_PACKS], sum[width], copy[STATE_PACKS];                                              \
        const number *terms = NUMBERS(list), *later = NUMBERS(list + e.sections);                          \
        find_terms(e, m->weights, z, u, WITHIN_LIMITS | NO_MONOMIALS, list, 0, NULL);                      \
        if (__builtin_expect(!within_limits(m->weights, z, u) || !unless_resting(e, terms), 0)) {          \
            pack found[width];                                                                             \
            memcpy(copy, z, sizeof copy), general(m, copy, u, found, NULL), memcpy(out, found, sizeof found);\
            return;                                                                                        \
        }                                                                                                  \
        UNROLLED EACH(s, width) sum[s] = POLYNOMIAL(COEFFICIENT, terms);                                   \
        ADD_UP(sum, width, (e.packs - e.sections) * IN_PACK, others[k * width + s] * later[k]);            \
        UNROLLED EACH(s, width) out[s] = sum[s];                                                           \
    }

DEFINE_QUICK(quick_field, field, field_of, STATE_PACKS, FIELD_TERM_PACKS, FIELD_POLYNOMIAL)
DEFINE_QUICK(quick_output, scaled_output, output_of, OUTPUT_PACKS, OUTPUT_TERM_PACKS, OUTPUT_POLYNOMIAL)
#else
#define quick_field(m, z, u, out) field(m, z, u, out, NULL)
#define quick_output(m, z, u, out) scaled_output(m, z, u, out, NULL)
#endif

INLINE void prepare(struct model *m, const struct weights *weights, const int *sizes) {
    m->weights = weights, m->step = 0;
    m->sizes[0] = sizes, m->sizes[1] = sizes ? sizes + PAIRS + 2 * sizes[MONOMIALS] : NULL;
}

/* ---- In the user's units ---- */

/* The input is a polynomial in the fraction of the interval, with `terms` rows of KBR_INPUTS numbers. */
INLINE void scaled_input(const struct weights *w, const number *piece, int terms, real fraction, number *u) {
    EACH(i, KBR_INPUTS) {
        number value = piece[(terms - 1) * KBR_INPUTS + i];
        for (int d = terms - 2; d >= 0; d--) value = value * fraction + piece[d * KBR_INPUTS + i];
        u[i] = (value - REALS(w->u_shift)[i]) * REALS(w->u_gain)[i];
    }
}

INLINE number within_output_limits(const struct weights *w, int o, number y) {
    return clamp(y, REALS(w->y_limits[0])[o], REALS(w->y_limits[1])[o]);
}

/* Clips the scaled output o to its limits. Returns the slope of that, which is 0 or 1. */
INLINE number clip_scaled_output(const struct weights *w, int o, number *scaled) {
    const number y = REALS(w->y_shift)[o] + REALS(w->y_scale)[o] * *scaled, within = within_output_limits(w, o, y);
    *scaled += (within - y) / REALS(w->y_scale)[o];
    return equal(within, y);
}

INLINE int has_output_limits(const struct weights *w) {
    int found = 0;
    EACH(o, KBR_OUTPUTS) found |= REALS(w->y_limits[0])[o] > -INFINITY || REALS(w->y_limits[1])[o] < INFINITY;
    return found;
}

INLINE void output_at(const struct model *m, const pack *z, const number *input, pack *y) {
    number u[KBR_INPUTS];
    scaled_input(m->weights, input, 1, 0, u);
    quick_output(m, z, u, y);
    EACH(s, OUTPUT_PACKS) y[s] = m->weights->y_shift[s] + m->weights->y_scale[s] * y[s];
    EACH(o, KBR_OUTPUTS) NUMBERS(y)[o] = within_output_limits(m->weights, o, NUMBERS(y)[o]);
}

#define BEYOND(x, low, high) (positive((low) - (x)) + positive((x) - (high)))

/* Above 0 in some lane if z or u lies outside the trained region. */
INLINE pack beyond_region(const struct weights *w, const pack *z, const number *u) {
    pack sum = no_pack;
    EACH(s, STATE_PACKS) sum += BEYOND(z[s], w->z_region[0][s], w->z_region[1][s]);
    EACH(i, KBR_INPUTS) sum += BEYOND(u[i] - no_pack, REALS(w->u_region[0])[i], REALS(w->u_region[1])[i]);
    EACH(s, AXIS_PACKS) {
        pack combined = no_pack;
        EACH(i, KBR_ORDER) combined += w->axes[i][s] * NUMBERS(z)[i];
        EACH(i, KBR_INPUTS) combined += w->axes[KBR_ORDER + i][s] * u[i];
        sum += BEYOND(combined, w->axes_region[0][s], w->axes_region[1][s]);
    }
    return sum;
}
