
/* ---- Gradients of a loss, by the discrete adjoint ----
 * The states at the nodes are known from the run itself. Each interval is stepped again from there, and then
 * swept backwards, so nothing is kept that grows with the length of a run. */
#include <stdlib.h>

struct job {
    struct inputs in;
    long long substeps, columns;    /* the most in an interval; and of `by_weights`, which may be none */
    const double *z, *by_y, *by_z;  /* (runs, nodes, channels). Either of the last two may be NULL */
    double *by_pieces, *by_nodes, *by_starts, *by_weights; /* all contiguous, and the last is (runs, columns) */
    unsigned char *failed;
};

struct part {
    pack *by_coefficients; /* [output][packs of terms] */
    pack *by_directions;   /* [pack of directions][affine term] */
    pack *terms, *pulls;   /* the first for each stage */
    weight *coefficients;  /* [output][packs of terms] */
};

INLINE number total(pack x) {
#if KBR_ACROSS_RUNS
    return x;
#else
    real lanes[KBR_LANES];
    memcpy(lanes, &x, sizeof x);
    UNROLLED EACH(level, 3) UNROLLED EACH(lane, KBR_LANES / 2 >> level) lanes[lane] += lanes[lane + (KBR_LANES / 2 >> level)];
    return lanes[0];
#endif
}

/* Defines name(): from the `seed` on an expansion's outputs, the gradient by z, and in place of the scaled u,
 * that by the input. */
#define DEFINE_PULL(name, of, outputs, SLOPES)                                                             \
    SINGLE_COPY void name(const struct model *m, const struct part *part, int trains, const pack *z,       \
                          const pack *restrict list, const number *restrict seed, number *by_z, number *u) { \
        const struct expansion e = of(m);                                                                  \
        const int centres = e.sizes[CENTRE_PACKS], directions = e.sizes[DIRECTION_PACKS];                  \
        const int *pairs = e.sizes + PAIRS;                                                                \
        const number *terms = NUMBERS(list);                                                               \
        pack *restrict pulls = part->pulls, *restrict gradient = part->by_coefficients, sums[AFFINE] = {0}; \
        number *pull = NUMBERS(pulls), squares[LEAVES];                                                    \
        IF_KNOWN_UNROLLED EACH(k, e.packs) {                                                               \
            pack sum = no_pack;                                                                            \
            UNROLLED EACH(i, outputs) sum += part->coefficients[i * e.packs + k] * seed[i];                \
            pulls[k] = sum;                                                                                \
            if (trains) UNROLLED EACH(i, outputs) gradient[i * e.packs + k] += seed[i] * list[k];          \
        }                                                                                                  \
        IF_KNOWN_UNROLLED EACH(d, directions) {                                                            \
            const pack length = list[e.ridges + d] + 1, step = list[e.ridges + directions + d];              \
            const pack gain = pulls[e.ridges + d] * step + pulls[e.ridges + directions + d] / (length * length * length); \
            UNROLLED EACH(j, AFFINE) sums[j] += gain * e.directions[d * AFFINE + j];                       \
            if (trains) UNROLLED EACH(j, AFFINE) part->by_directions[d * AFFINE + j] += gain * terms[j];   \
        }                                                                                                  \
        if (centres) shared_squares(e, terms, squares);                                                    \
        EACH(c, centres) {                                                                                 \
            pack a[LEAVES], by_kernel = pulls[e.sections + c];                                             \
            leaves_at(e, c, terms, squares, a);                                                            \
            const pack kernel = list[e.sections + c], by_leaf[LEAVES] = {SLOPES(a, kernel)};               \
            EACH(i, e.sizes[COPIES] - 1) {                                                                 \
                const pack driven = pulls[e.sections + (1 + i) * centres + c];                             \
                by_kernel += driven * terms[1 + KBR_ORDER + i], sums[1 + KBR_ORDER + i] += driven * kernel; \
            }                                                                                              \
            EACH(leaf, e.leaves) UNROLLED EACH(j, AFFINE) {                                                \
                const number second = 2 * REALS(e.curvature + leaf * PACKS(AFFINE))[j] * terms[j];           \
                sums[j] += by_kernel * by_leaf[leaf] * (e.centres[(c * e.leaves + leaf) * AFFINE + j] + second); \
            }                                                                                              \
        }                                                                                                  \
        IF_KNOWN_UNROLLED for (int k = e.sizes[MONOMIALS] - 1; k >= 0; k--) {                              \
            const number own = pull[AFFINE + k];                                                           \
            pull[pairs[2 * k]] += own * terms[pairs[2 * k + 1]];                                           \
            pull[pairs[2 * k + 1]] += own * terms[pairs[2 * k]];                                           \
        }                                                                                                  \
        UNROLLED EACH(j, AFFINE - 1) {                                                                     \
            const number inside = equal(j < KBR_ORDER ? NUMBERS(z)[j] : u[j - KBR_ORDER], terms[1 + j]);   \
            number beyond = zero;                                                                          \
            UNROLLED EACH(i, outputs) beyond += REALS(e.beyond + j * PACKS(outputs))[i] * seed[i];         \
            const number both = inside * (pull[1 + j] + total(sums[1 + j])) + (1 - inside) * beyond;       \
            if (j < KBR_ORDER) by_z[j] = both;                                                             \
            else u[j - KBR_ORDER] = both * REALS(m->weights->u_gain)[j - KBR_ORDER];                       \
        }                                                                                                  \
    }

DEFINE_PULL(pull_field, field_of, KBR_ORDER, FIELD_SLOPES)
DEFINE_PULL(pull_output, output_of, KBR_OUTPUTS, OUTPUT_SLOPES)

/* Takes the gradient by the state after step `step` of `count` to that by the state z before it. */
INLINE void step_back(const struct model *m, const struct part *part, int trains, const pack *z, double h, int step,
                      int count, const number *piece, int terms, number *by_state, number *by_piece) {
    const int stages = (int)STEP(m, STAGES), packs = field_of(m).packs;
    pack points[MOST_STAGES][STATE_PACKS], rates[MOST_STAGES][STATE_PACKS];
    number u[MOST_STAGES][KBR_INPUTS], by_points[MOST_STAGES][KBR_ORDER];
    EACH(s, STATE_PACKS) points[0][s] = z[s];
    IF_KNOWN_UNROLLED EACH(s, stages) {
        scaled_input(m->weights, piece, terms, (step + method_of(m)->times[s]) / count, u[s]);
        if (s + 1 == stages) {
            find_terms(field_of(m), m->weights, points[s], u[s], 0, part->terms + s * packs, 0, NULL);
        } else {
            field(m, points[s], u[s], rates[s], part->terms + s * packs);
            stage_point(m, s + 1, h, z, rates, points[s + 1]);
        }
    }
    IF_KNOWN_UNROLLED for (int s = stages - 1; s >= 0; s--) {
        number by_rate[KBR_ORDER] = {0};
        IF_KNOWN_UNROLLED for (int later = s + 1; later <= stages; later++) UNROLLED EACH(j, KBR_ORDER) {
            const number *by_point = later < stages ? by_points[later] : by_state;
            if (!STEP(m, IS_EXPONENTIAL)) by_rate[j] += h * method_of(m)->tableau[AT(later, s)] * by_point[j];
            else UNROLLED EACH(i, KBR_ORDER) by_rate[j] += REALS(m->tableau[AT(later, s)][j])[i] * by_point[i];
        }
        pull_field(m, part, trains, points[s], part->terms + s * packs, by_rate, by_points[s], u[s]);
        real share = 1;
        EACH(d, terms) {
            EACH(i, KBR_INPUTS) by_piece[d * KBR_INPUTS + i] += share * u[s][i];
            share *= (step + method_of(m)->times[s]) / count;
        }
    }
    EACH(s, stages) UNROLLED EACH(j, KBR_ORDER) by_state[j] += by_points[s][j];
}

INLINE void scatter(double *target, long long per_run, const long long *run, int count, const number *values) {
    EACH(i, count) UNROLLED EACH(lane, RUNS_IN_HAND) target[run[lane] * per_run + i] = LANE(values[i]);
}

/* `path` has room for the state before each step of an interval. */
INLINE void sweep(struct model *m, const struct part *parts, pack (*path)[STATE_PACKS], const struct job *job,
                  const long long *run) {
    const struct inputs *in = &job->in;
    const long long nodes = in->intervals + 1;
    const int terms = (int)in->terms, width = terms * KBR_INPUTS, trains = job->columns > 0;
    const int is_limited = has_output_limits(m->weights);
    number by_state[KBR_ORDER] = {0};
    for (long long k = in->intervals; k >= 0; k--) {
        number piece[PIECE], u[KBR_INPUTS], by_y[KBR_OUTPUTS], by_z[KBR_ORDER];
        gather(job->z + k * KBR_ORDER, nodes * KBR_ORDER, run, KBR_ORDER, NUMBERS(path[0]));
        if (k < in->intervals) {
            const double duration = in->durations[run[0] * in->durations_per_run + k];
            const int count = ready_steps(m, duration), stages = (int)STEP(m, STAGES);
            const double h = count > 1 ? duration / count : duration;
            number by_piece[PIECE] = {0};
            gather_piece(in, run, k, terms, piece);
            EACH(step, count - 1) {
                pack rates[MOST_STAGES][STATE_PACKS], *point = path[step + 1];
                EACH(s, stages) {
                    scaled_input(m->weights, piece, terms, (step + method_of(m)->times[s]) / count, u);
                    field(m, s ? point : path[step], u, rates[s], NULL);
                    stage_point(m, s + 1, h, path[step], rates, point);
                }
            }
            for (int step = count - 1; step >= 0; step--)
                step_back(m, parts, trains, path[step], h, step, count, piece, terms, by_state, by_piece);
            scatter(job->by_pieces + k * width, in->intervals * width, run, width, by_piece);
        }
        if (job->by_z) {
            gather(job->by_z + k * KBR_ORDER, nodes * KBR_ORDER, run, KBR_ORDER, by_z);
            EACH(j, KBR_ORDER) by_state[j] += by_z[j];
        }
        if (!job->by_y) continue;
        gather(job->by_y + k * KBR_OUTPUTS, nodes * KBR_OUTPUTS, run, KBR_OUTPUTS, by_y);
        EACH(i, KBR_OUTPUTS) by_y[i] *= REALS(m->weights->y_scale)[i];
        gather(in->nodes + k * in->nodes_per_time, in->nodes_per_run, run, KBR_INPUTS, piece);
        scaled_input(m->weights, piece, 1, 0, u);
        if (is_limited) {
            pack y[OUTPUT_PACKS];
            scaled_output(m, path[0], u, y, parts[1].terms);
            EACH(o, KBR_OUTPUTS) by_y[o] *= clip_scaled_output(m->weights, o, NUMBERS(y) + o);
        } else {
            find_terms(output_of(m), m->weights, path[0], u, 0, parts[1].terms, 0, NULL);
        }
        pull_output(m, parts + 1, trains, path[0], parts[1].terms, by_y, by_z, u);
        EACH(j, KBR_ORDER) by_state[j] += by_z[j];
        scatter(job->by_nodes + k * KBR_INPUTS, nodes * KBR_INPUTS, run, KBR_INPUTS, u);
    }
    scatter(job->by_starts, KBR_ORDER, run, KBR_ORDER, by_state);
}

/* Lays a part out in `room`, unless that is NULL. Returns how many packs it takes. */
INLINE size_t place(struct part *part, const struct expansion e, int outputs, pack *room) {
    const size_t matrix = (size_t)outputs * e.packs, gradients = matrix + e.sizes[DIRECTION_PACKS] * AFFINE;
    if (room) {
        part->by_coefficients = room, part->by_directions = room + matrix;
        part->terms = room + gradients, part->pulls = part->terms + MOST_STAGES * e.packs;
        part->coefficients = (weight *)(part->pulls + e.packs);
        EACH(i, outputs) EACH(k, e.packs * IN_PACK)
            ((real *)(part->coefficients + i * e.packs))[k] = REALS(e.coefficients + k * PACKS(outputs))[i];
    }
    return gradients + (MOST_STAGES + 1) * e.packs + matrix;
}

/* In the columns of sensitivities.c but with their padding, and leaves zeros. Returns where the next part's begin. */
INLINE double *hand_over(const struct part *part, const struct expansion e, int outputs, double *out,
                         long long per_run, const long long *run) {
    const int count = outputs * e.packs * IN_PACK, directions = e.sizes[DIRECTION_PACKS] * IN_PACK;
    scatter(out, per_run, run, count, NUMBERS(part->by_coefficients));
    EACH(d, directions) EACH(j, AFFINE)
        scatter(out + count + d * AFFINE + j, per_run, run, 1,
                NUMBERS(part->by_directions + d / IN_PACK * AFFINE + j) + d % IN_PACK);
    memset(part->by_coefficients, 0, (part->terms - part->by_coefficients) * sizeof(pack));
    return out + count + directions * AFFINE;
}

EXPORTED void kbr_work(const struct weights *weights, const int *sizes, const struct job *job, long long first,
                       long long last) {
    struct model m;
    struct part parts[2];
    prepare(&m, weights, sizes);
    const size_t middle = place(NULL, field_of(&m), KBR_ORDER, NULL);
    const size_t end = middle + place(NULL, output_of(&m), KBR_OUTPUTS, NULL);
    char *memory = calloc(end + job->substeps * STATE_PACKS + 1, sizeof(pack));
    if (!memory) {
        *job->failed = 1;
        return;
    }
    pack *room = (pack *)(memory + -(size_t)memory % sizeof(pack));
    place(parts, field_of(&m), KBR_ORDER, room), place(parts + 1, output_of(&m), KBR_OUTPUTS, room + middle);
    for (; first < last; first += RUNS_IN_HAND) {
        long long run[RUNS_IN_HAND];
        take_runs(first, last, run);
        sweep(&m, parts, (void *)(room + end), job, run);
        if (!job->columns) continue;
        double *next = hand_over(parts, field_of(&m), KBR_ORDER, job->by_weights, job->columns, run);
        hand_over(parts + 1, output_of(&m), KBR_OUTPUTS, next, job->columns, run);
    }
    free(memory);
}
