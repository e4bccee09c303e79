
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
typedef double row[KBR_ORDER];
typedef row matrix[KBR_ORDER];

/* All matrices here are functions of L, and so commute. That lets them be found a row at a time, which
 * keeps the stack small. */

/* sum += factor v M */
SINGLE_COPY void add_product(double *restrict sum, double factor, const double *restrict v, matrix M) {
    EACH_ENTRY sum[j] += factor * v[i] * M[i][j];
}

#define LINEAR_PART(m, i, j) REALS(field_of(m).beyond + (j) * STATE_PACKS)[i]

/* sum += factor v L */
SINGLE_COPY void add_slope(const struct model *m, row sum, double factor, const row v) {
    EACH(j, KBR_ORDER) {
        double product = 0;
        EACH(i, KBR_ORDER) product += v[i] * LINEAR_PART(m, i, j);
        sum[j] += factor * product;
    }
}

/* phi_k(A) = sum_j A^j / (j + k)! of A = h L for k from 1 to 3, by scaling and doubling. `half` gets the first
 * two of A/2. */
SINGLE_COPY void phi_functions(const struct model *m, double h, matrix phi[4], matrix half[2]) {
    double norm = 0;
    int doublings = 1;
    EACH_ENTRY norm += fabs(h * LINEAR_PART(m, i, j));
    while (doublings < 200 && ldexp(norm, -doublings) > 0.5) doublings++;
    memset(phi, 0, 4 * sizeof(matrix));
    EACH(r, KBR_ORDER) {
        row term = {0};
        term[r] = 1;
        for (double n = 1; n < 17; n++) { /* term = A^(n-1) / (n-1)! */
            const double share[4] = {1, 1 / n, 1 / (n * (n + 1)), 1 / (n * (n + 1) * (n + 2))};
            row next = {0};
            EACH(k, 4) EACH(j, KBR_ORDER) phi[k][r][j] += share[k] * term[j];
            add_slope(m, next, ldexp(h, -doublings) / n, term);
            memcpy(term, next, sizeof term);
        }
    }
    while (doublings--) {
        memcpy(half, phi + 1, 2 * sizeof(matrix));
        EACH(r, KBR_ORDER) {
            row next[3];
            EACH(j, KBR_ORDER) {
                next[0][j] = phi[1][r][j] / 2;
                next[1][j] = (phi[1][r][j] + phi[2][r][j]) / 4;
                next[2][j] = (phi[1][r][j] / 2 + phi[2][r][j] + phi[3][r][j]) / 8;
            }
            EACH(k, 3) add_product(next[k], 1.0 / (2 << k), phi[1 + k][r], phi[0]);
            EACH(k, 3) memcpy(phi[1 + k][r], next[k], sizeof(row));
        }
        if (!doublings) break;
        memset(half[0], 0, sizeof(matrix)); /* is free for now */
        EACH(r, KBR_ORDER) add_product(half[0][r], 1, phi[0][r], phi[0]);
        memcpy(phi[0], half[0], sizeof(matrix));
    }
}

/* The tableau of an exponential step of length h, which is exact for the linear part L z however stiff it is.
 * The methods are written in the defects, rate[s] - rate[0] - L (point[s] - z), which are linear in the rates. */
SINGLE_COPY void set_step(struct model *m, double h) {
    const int stages = (int)STEP(m, STAGES);
    matrix phi[4], half[2];
    phi_functions(m, h, phi, half);
    memset(m->tableau, 0, 10 * sizeof m->tableau[0]);
    EACH(r, KBR_ORDER) {
        row a[10] = {{0}}, defect[10] = {{0}};
        for (int s = 1; s <= stages; s++) {
            const int halfway = s < stages && s < 3;
            EACH(j, KBR_ORDER) a[AT(s, 0)][j] = halfway ? half[0][r][j] / 2 : phi[1][r][j];
            for (int earlier = s == 3 ? 2 : 1; earlier < s; earlier++) {
                /* Its defect is multiplied by `second` times phi_2, plus `third` times phi_3. */
                const double second = halfway ? 1 : earlier < 3 ? 2 : -1, third = s < 4 ? 0 : earlier < 3 ? -4 : 4;
                row *const phi_2 = halfway ? half[1] : phi[2];
                EACH(k, earlier) add_product(a[AT(s, k)], second, defect[AT(earlier, k)], phi_2);
                EACH(k, third ? earlier : 0) add_product(a[AT(s, k)], third, defect[AT(earlier, k)], phi[3]);
                EACH(j, KBR_ORDER) a[AT(s, earlier)][j] += second * phi_2[r][j] + third * phi[3][r][j];
            }
            EACH(k, s < stages ? s : 0) add_slope(m, defect[AT(s, k)], -h, a[AT(s, k)]);
            defect[AT(s, 0)][r] -= 1;
        }
        EACH(k, 10) EACH(j, KBR_ORDER) ((real *)m->tableau[k][j])[r] = (real)(h * a[k][j]);
    }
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

/* Readies the steps that cross an interval, and counts them. */
INLINE int ready_steps(struct model *m, double duration) {
    const int count = count_steps(m, duration);
    const double h = count > 1 ? duration / count : duration;
    if (count && needs_tableau(m, h)) set_step(m, h);
    return count;
}

/* A stage waits for the one before it. Another group of runs, taken in turns with the first, fills that wait. */
#define MOST_GROUPS (KBR_ACROSS_RUNS ? 2 : 1)
#define PIECE (4 * KBR_INPUTS) /* room for the cubic inputs of one interval */

/* A copy of the field for each stage takes long to compile, and gains only where the stages are very short. */
#if STRAIGHT && !KBR_EXPONENTIAL && KBR_ORDER <= 3
#define OVER_STAGES UNROLLED
#else
#define OVER_STAGES ROLLED
#endif

/* Moves z over one interval, for groups whose states and pieces follow each other. Returns 0, having done nothing,
 * if `count_steps` is 0. */
INLINE int advance_groups(struct model *m, int groups, pack *z, double duration, const number *piece, int terms) {
    const int count = ready_steps(m, duration), stages = (int)STEP(m, STAGES);
    const double h = count > 1 ? duration / count : duration;
    pack rates[MOST_GROUPS][MOST_STAGES][STATE_PACKS], point[MOST_GROUPS][STATE_PACKS];
    number u[MOST_GROUPS][KBR_INPUTS];
    if (!count) return 0;
    EACH(g, groups) scaled_input(m->weights, piece + g * PIECE, 1, 0, u[g]);
    EACH(k, count) OVER_STAGES EACH(s, stages) ROLLED EACH(g, groups) {
        pack *const start = z + g * STATE_PACKS;
        if (terms > 1)
            scaled_input(m->weights, piece + g * PIECE, terms, (real)((k + method_of(m)->times[s]) / count), u[g]);
        quick_field(m, s ? point[g] : start, u[g], rates[g][s]);
        stage_point(m, s + 1, h, start, rates[g], s + 1 < stages ? point[g] : start);
    }
    return count;
}

INLINE int advance(struct model *m, pack *z, double duration, const number *piece, int terms) {
    return advance_groups(m, 1, z, duration, piece, terms);
}
