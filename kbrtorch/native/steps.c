
/* ---- Steps ----
 * Stage s evaluates the field at z + the sum over j < s of a[s][j] rate[j], and a last such sum ends the step.
 * The a[s][j] are numbers in an explicit method, and matrices in an exponential one. */

#define MOST_SUBSTEPS 1000000
#define MOST_STAGES 4
#define AT(s, j) ((s) * ((s) - 1) / 2 + (j))

enum { LONGEST_STEP, IS_EXPONENTIAL, STAGES };
#ifdef KBR_STAGES
#define STEP(m, what) (what == STAGES ? KBR_STAGES : what ? KBR_EXPONENTIAL : REALS((m)->weights->step)[0])
#else
#define STEP(m, what) REALS((m)->weights->step)[what]
#endif

struct method {
    double times[MOST_STAGES], tableau[10];
};

static const struct method midpoint = {{0, 0.5}, {0.5, 0, 1}};
static const struct method kutta = { /* the 3/8 rule, which is torchdiffeq's rk4 */
    {0, 1. / 3, 2. / 3, 1}, {1. / 3, -1. / 3, 1, 1, -1, 1, 0.125, 0.375, 0.375, 0.125}};
static const struct method krogstad = {{0, 0.5, 0.5, 1}, {0}}; /* its first two stages are the midpoint's */

#define EACH_ENTRY EACH(i, KBR_ORDER) EACH(j, KBR_ORDER)
typedef double matrix[KBR_ORDER][KBR_ORDER];

/* sum += factor a b */
SINGLE_COPY void add_product(matrix sum, double factor, matrix a, matrix b) {
    matrix product = {{0}};
    EACH_ENTRY EACH(k, KBR_ORDER) product[i][k] += a[i][j] * b[j][k];
    EACH_ENTRY sum[i][j] += factor * product[i][j];
}

/* phi_k(A) = sum_j A^j / (j + k)! for A and for A/2, by scaling and doubling. */
SINGLE_COPY void phi_functions(matrix whole, matrix phi[4], matrix half[4]) {
    matrix a, term = {{0}};
    double norm = 0;
    int doublings = 1;
    EACH_ENTRY norm += fabs(whole[i][j]);
    while (doublings < 200 && ldexp(norm, -doublings) > 0.5) doublings++;
    EACH_ENTRY a[i][j] = ldexp(whole[i][j], -doublings);
    memset(phi, 0, 4 * sizeof(matrix));
    EACH(i, KBR_ORDER) term[i][i] = 1;
    for (double n = 1; n < 17; n++) { /* term = A^(n-1) / (n-1)! */
        const double share[4] = {1, 1 / n, 1 / (n * (n + 1)), 1 / (n * (n + 1) * (n + 2))};
        matrix next = {{0}};
        EACH(k, 4) EACH_ENTRY phi[k][i][j] += share[k] * term[i][j];
        add_product(next, 1 / n, a, term);
        memcpy(term, next, sizeof term);
    }
    while (doublings--) {
        memcpy(half, phi, 4 * sizeof(matrix));
        EACH_ENTRY {
            phi[3][i][j] = (half[1][i][j] / 2 + half[2][i][j] + half[3][i][j]) / 8;
            phi[2][i][j] = (half[1][i][j] + half[2][i][j]) / 4;
            phi[1][i][j] = half[1][i][j] / 2;
            phi[0][i][j] = 0;
        }
        EACH(k, 4) add_product(phi[k], 1.0 / (1 << k), half[0], half[k]);
    }
}

/* The tableau of an exponential step of length h, which is exact for the linear part L z however stiff it is.
 * The methods are written in the defects, rate[s] - rate[0] - L (point[s] - z), which are linear in the rates. */
SINGLE_COPY void set_step(struct model *m, double h) {
    const int stages = (int)STEP(m, STAGES);
    matrix hL, phi[4], half[4], a[10], defect[10];
    EACH_ENTRY hL[i][j] = h * REALS(field_of(m).beyond + j * STATE_PACKS)[i];
    phi_functions(hL, phi, half);
    memset(m->tableau, 0, sizeof m->tableau);
    memset(a, 0, sizeof a);
    memset(defect, 0, sizeof defect);
    for (int s = 1; s <= stages; s++) {
        const int halfway = s < stages && s < 3;
        EACH_ENTRY a[AT(s, 0)][i][j] = halfway ? half[1][i][j] / 2 : phi[1][i][j];
        for (int earlier = s == 3 ? 2 : 1; earlier < s; earlier++) {
            matrix factor;
            EACH_ENTRY factor[i][j] = halfway       ? half[2][i][j]
                                      : s < 4       ? 2 * phi[2][i][j]
                                      : earlier < 3 ? 2 * phi[2][i][j] - 4 * phi[3][i][j]
                                                    : 4 * phi[3][i][j] - phi[2][i][j];
            EACH(k, earlier) add_product(a[AT(s, k)], 1, factor, defect[AT(earlier, k)]);
            EACH_ENTRY a[AT(s, earlier)][i][j] += factor[i][j];
        }
        EACH(k, s < stages ? s : 0) add_product(defect[AT(s, k)], -1, hL, a[AT(s, k)]);
        EACH(i, KBR_ORDER) defect[AT(s, 0)][i][i] -= 1;
    }
    EACH(k, 10) EACH_ENTRY ((real *)m->tableau[k][j])[i] = (real)(h * a[k][i][j]);
    m->step = h;
}

INLINE int needs_tableau(const struct model *m, double h) {
    return STEP(m, IS_EXPONENTIAL) && fabs(h - m->step) > 1e-11 * h;
}

INLINE const struct method *method_of(const struct model *m) {
    return STEP(m, STAGES) == 2 ? &midpoint : STEP(m, IS_EXPONENTIAL) ? &krogstad : &kutta;
}

/* Where stage `stage` is evaluated, or the step ends. */
INLINE void stage_point(const struct model *m, int stage, double h, const pack *z, pack rates[][STATE_PACKS],
                        pack *point) {
    pack sum[STATE_PACKS];
    EACH(s, STATE_PACKS) sum[s] = z[s];
    if (STEP(m, IS_EXPONENTIAL)) {
        IF_KNOWN_UNROLLED EACH(j, stage)
            ADD_UP(sum, STATE_PACKS, KBR_ORDER, m->tableau[AT(stage, j)][k][s] * NUMBERS(rates[j])[k]);
    } else {
        IF_KNOWN_UNROLLED EACH(j, stage) EACH(s, STATE_PACKS)
            sum[s] += (real)(h * method_of(m)->tableau[AT(stage, j)]) * rates[j][s];
    }
    EACH(s, STATE_PACKS) point[s] = sum[s];
}

/* How many steps cross an interval: 0 if its duration is not positive, or too long. */
INLINE int count_steps(const struct model *m, double duration) {
    if (duration <= STEP(m, LONGEST_STEP)) return duration > 0;
    const double needed = ceil(duration / STEP(m, LONGEST_STEP));
    return needed <= MOST_SUBSTEPS ? LARGER((int)needed, 1) : 0;
}

/* Moves z over one interval. Returns 0, having done nothing, if `count_steps` is 0. */
INLINE int advance(struct model *m, pack *z, double duration, const number *piece, int terms) {
    const int count = count_steps(m, duration), stages = (int)STEP(m, STAGES);
    const double h = count > 1 ? duration / count : duration;
    pack rates[MOST_STAGES][STATE_PACKS], point[STATE_PACKS];
    number u[KBR_INPUTS];
    if (!count) return 0;
    if (needs_tableau(m, h)) set_step(m, h);
    scaled_input(m->weights, piece, 1, 0, u);
    EACH(k, count) IF_KNOWN_UNROLLED EACH(s, stages) {
        if (terms > 1) scaled_input(m->weights, piece, terms, (real)((k + method_of(m)->times[s]) / count), u);
        quick_field(m, s ? point : z, u, rates[s]);
        stage_point(m, s + 1, h, z, rates, s + 1 < stages ? point : z);
    }
    return count;
}
