
/* ---- Sensitivities of runs to the coefficients and the directions ----
 * A block of a few steps is taped, and swept backwards with one adjoint for each of ROWS numbers: the block's
 * last state, each output's signed sum, and the sum of the outputs times their residuals. One matrix product
 * then carries the sensitivities of those numbers across the block.
 * Through an observer, the state also depends on the output's weights, and on the gain. */
#include <stdlib.h>

#define BLOCK 8
#define TAPE (BLOCK * MOST_STAGES)
#define SUMS (KBR_OUTPUTS + 1)
#define ROWS (KBR_ORDER + SUMS)
#define OBSERVED (KBR_OBSERVES * KBR_ORDER) /* the states that have sensitivities to the output's weights */

/* A tile of the product stays in registers, and the rows are padded to whole tiles. */
#define TILE_WIDTH (KBR_LANES >> KBR_SINGLE == 8 ? 4 : 2)
#define TILES(rows) (((rows) + 5) / 6)
#define TILE_HEIGHT(rows) (((rows) + TILES(rows) - 1) / TILES(rows))
#define ROW_PACKS PACKS(TILES(ROWS) * TILE_HEIGHT(ROWS))

typedef pack adjoint[ROW_PACKS];

/* What an expansion holds besides its padding. */
struct used {
    long long terms, directions;
    const long long *places; /* of those terms */
};

struct job {
    struct inputs in;
    struct derivative polynomials[2];
    struct used used[2];
    long long length, rows, columns; /* intervals in a row; rows of a run; columns of a row */
    const double *signs, *residuals; /* (runs, intervals, outputs) */
    double *sketch, *gradients;      /* (runs, rows, outputs, columns) and (runs, columns) */
    unsigned char *failed;
    struct observer observer;
};

/* One expansion's evaluations in the block, and the sensitivities to its weights. */
struct part {
    struct expansion e;
    struct used used;
    int count, directions; /* the last with its padding */
    pack *terms, *gains;  /* for each evaluation */
    pack *coefficients;   /* [output][row][packs of terms] */
    pack *by_direction;   /* [direction][row][packs of the affine terms] */
};

struct tape {
    adjoint field_adjoints[TAPE][KBR_ORDER], output_adjoints[BLOCK][KBR_OUTPUTS], start[KBR_ORDER];
    pack field_slopes[TAPE][KBR_ORDER][STATE_PACKS], output_slopes[BLOCK][KBR_ORDER][OUTPUT_PACKS];
    struct part field, output;
    struct part gain; /* is treated as an expansion that gives the correction, with the innovations as its terms */
    adjoint gain_adjoints[BLOCK][KBR_ORDER];
    number present[BLOCK][KBR_OUTPUTS];
    const double *gain_values;
    int steps, ends_interval[BLOCK];
    double lengths[BLOCK];
};

/* The first `states` rows of the sensitivities are replaced, and the sums after them are added to. */
INLINE void carry_tile(const int states, const int width, const struct tape *t, const struct part *part,
                       const adjoint *adjoints, int adjoint_stride, pack *rows, int stride, int column) {
    const int count = states + SUMS, height = TILE_HEIGHT(count);
    pack before[KBR_ORDER][TILE_WIDTH];
    EACH(j, states) EACH(c, width) before[j][c] = rows[j * stride + column + c];
    for (int top = 0; top < count; top += height) {
        pack sum[6][TILE_WIDTH];
        UNROLLED EACH(r, height) UNROLLED EACH(c, width)
            sum[r][c] = top + r >= states && top + r < count ? rows[(top + r) * stride + column + c] : no_pack;
        ROLLED EACH(j, states) UNROLLED EACH(r, height) UNROLLED EACH(c, width)
            sum[r][c] += NUMBERS(t->start[j])[top + r] * before[j][c];
        EACH(k, part->count) UNROLLED EACH(r, height) UNROLLED EACH(c, width)
            sum[r][c] += NUMBERS(adjoints[k * adjoint_stride])[top + r] * part->terms[k * part->e.packs + column + c];
        UNROLLED EACH(r, height) if (top + r < count) UNROLLED EACH(c, width)
            rows[(top + r) * stride + column + c] = sum[r][c];
    }
}

#define DEFINE_CARRY(name, states, outputs)                                                                \
    SINGLE_COPY void name##_rows(const struct tape *t, const adjoint *adjoints, int adjoint_stride,        \
                                 pack *rows, int packs) {                                                  \
        int column = 0;                                                                                    \
        for (; column + TILE_WIDTH <= packs; column += TILE_WIDTH)                                         \
            carry_tile(states, TILE_WIDTH, t, &t->name, adjoints, adjoint_stride, rows, packs, column);    \
        for (; column < packs; column++)                                                                   \
            carry_tile(states, 1, t, &t->name, adjoints, adjoint_stride, rows, packs, column);             \
    }                                                                                                      \
                                                                                                           \
    SINGLE_COPY void carry_##name(const struct tape *t) {                                                  \
        enum { COUNT = states + SUMS, USED = PACKS(TILES(COUNT) * TILE_HEIGHT(COUNT)) };                   \
        const struct part *part = &t->name;                                                                \
        EACH(i, outputs)                                                                                   \
            name##_rows(t, t->name##_adjoints[0] + i, outputs, part->coefficients + i * COUNT * part->e.packs, \
                        part->e.packs);                                                                    \
        EACH(d, part->used.directions) {                                                                   \
            adjoint adjoints[TAPE];                                                                        \
            EACH(at, part->count) {                                                                        \
                const number *gains = NUMBERS(part->gains + (at * part->directions + d) * PACKS(outputs)); \
                pack sum[USED] = {0};                                                                      \
                EACH(i, outputs) UNROLLED EACH(s, USED) sum[s] += gains[i] * t->name##_adjoints[at][i][s]; \
                UNROLLED EACH(s, USED) adjoints[at][s] = sum[s];                                           \
            }                                                                                              \
            name##_rows(t, adjoints, 1, part->by_direction + d * COUNT * PACKS(AFFINE), PACKS(AFFINE));    \
        }                                                                                                  \
    }

DEFINE_CARRY(field, KBR_ORDER, KBR_ORDER)
DEFINE_CARRY(output, OBSERVED, KBR_OUTPUTS)
#if KBR_OBSERVES
DEFINE_CARRY(gain, KBR_ORDER, KBR_ORDER)
#else
#define carry_gain(t)
#endif

/* Takes the adjoints of the state from after a node to before it, through its outputs and any correction. */
INLINE void node_back(struct tape *t, int node) {
    if (!KBR_OBSERVES) {
        EACH(j, KBR_ORDER) EACH(o, KBR_OUTPUTS) {
            const number slope = NUMBERS(t->output_slopes[node][j])[o], *seeds = NUMBERS(t->output_adjoints[node][o]);
            NUMBERS(t->start[j])[KBR_ORDER + o] += seeds[o] * slope;
            NUMBERS(t->start[j])[ROWS - 1] += seeds[KBR_OUTPUTS] * slope;
        }
        return;
    }
    memcpy(t->gain_adjoints[node], t->start, sizeof t->start);
    EACH(o, KBR_OUTPUTS) EACH(i, KBR_ORDER) {
        const number gain = (real)t->gain_values[i * KBR_OUTPUTS + o] * t->present[node][o];
        UNROLLED EACH(s, ROW_PACKS) t->output_adjoints[node][o][s] -= gain * t->start[i][s];
    }
    EACH(j, KBR_ORDER) EACH(o, KBR_OUTPUTS) UNROLLED EACH(s, ROW_PACKS)
        t->start[j][s] += NUMBERS(t->output_slopes[node][j])[o] * t->output_adjoints[node][o][s];
}

/* The adjoints of one step's rates, and of the state before it, from those of the state after it. */
INLINE void step_back(const struct model *m, struct tape *t, int step) {
    const int stages = (int)STEP(m, STAGES);
    adjoint points[MOST_STAGES][KBR_ORDER];
    for (int stage = stages - 1; stage >= 0; stage--) {
        adjoint *rate = t->field_adjoints[step * stages + stage];
        EACH(j, KBR_ORDER) {
            adjoint sum = {0};
            for (int later = stage + 1; later <= stages; later++) {
                const adjoint *point = later < stages ? points[later] : t->start;
                if (STEP(m, IS_EXPONENTIAL)) {
                    const real *column = REALS(m->tableau[AT(later, stage)][j]);
                    EACH(i, KBR_ORDER) UNROLLED EACH(s, ROW_PACKS) sum[s] += column[i] * point[i][s];
                } else {
                    const real factor = t->lengths[step] * method_of(m)->tableau[AT(later, stage)];
                    UNROLLED EACH(s, ROW_PACKS) sum[s] += factor * point[j][s];
                }
            }
            UNROLLED EACH(s, ROW_PACKS) rate[j][s] = sum[s];
        }
        EACH(j, KBR_ORDER) {
            const number *slope = NUMBERS(t->field_slopes[step * stages + stage][j]);
            adjoint sum = {0};
            EACH(i, KBR_ORDER) UNROLLED EACH(s, ROW_PACKS) sum[s] += slope[i] * rate[i][s];
            UNROLLED EACH(s, ROW_PACKS) points[stage][j][s] = sum[s];
        }
    }
    EACH(j, KBR_ORDER) EACH(stage, stages) UNROLLED EACH(s, ROW_PACKS) t->start[j][s] += points[stage][j][s];
}

SINGLE_COPY void end_block(const struct model *m, struct tape *t) {
    if (!t->steps) return;
    memset(t->start, 0, sizeof t->start);
    EACH(j, KBR_ORDER) NUMBERS(t->start[j])[j] = 1 - zero;
    for (int step = t->steps - 1, node = t->output.count; step >= 0; step--) {
        node -= t->ends_interval[step];
        if (t->ends_interval[step]) node_back(t, node);
        step_back(m, t, step);
    }
    carry_field(t);
    carry_output(t);
    t->gain.count = t->output.count;
    carry_gain(t);
    t->steps = t->field.count = t->output.count = 0;
}

INLINE void tape_interval(struct model *m, struct tape *t, const struct job *job, const long long *run,
                          long long k, pack *z) {
    const struct inputs *in = &job->in;
    const double duration = in->durations[run[0] * in->durations_per_run + k];
    const int count = count_steps(m, duration), stages = (int)STEP(m, STAGES);
    const double h = count > 1 ? duration / count : duration;
    pack rates[MOST_STAGES][STATE_PACKS], point[STATE_PACKS], y[OUTPUT_PACKS];
    number piece[PIECE], u[KBR_INPUTS], signs[KBR_OUTPUTS], residuals[KBR_OUTPUTS], is_free[KBR_OUTPUTS];
    if (needs_tableau(m, h)) end_block(m, t), set_step(m, h);
    gather_piece(in, run, k, (int)in->terms, piece);
    EACH(step, count) {
        if (t->steps == BLOCK) end_block(m, t);
        t->lengths[t->steps] = h, t->ends_interval[t->steps++] = step == count - 1;
        EACH(s, stages) {
            const int at = t->field.count++;
            pack *terms = t->field.terms + at * t->field.e.packs;
            scaled_input(m->weights, piece, (int)in->terms, (step + method_of(m)->times[s]) / count, u);
            field(m, s ? point : z, u, rates[s], terms);
            field_slopes(t->field.e, job->polynomials[0], s ? point : z, NULL, terms, t->field_slopes[at],
                         (void *)(t->field.gains + at * t->field.directions * STATE_PACKS));
            stage_point(m, s + 1, h, z, rates, s + 1 < stages ? point : z);
        }
    }
    const int at = t->output.count++;
    pack *terms = t->output.terms + at * t->output.e.packs;
    gather(in->nodes + (k + 1) * in->nodes_per_time, in->nodes_per_run, run, KBR_INPUTS, piece);
    scaled_input(m->weights, piece, 1, 0, u);
    scaled_output(m, z, u, y, terms);
    output_slopes(t->output.e, job->polynomials[1], z, NULL, terms, t->output_slopes[at],
                  (void *)(t->output.gains + at * t->output.directions * OUTPUT_PACKS));
    gather(job->signs + k * KBR_OUTPUTS, in->intervals * KBR_OUTPUTS, run, KBR_OUTPUTS, signs);
    gather(job->residuals + k * KBR_OUTPUTS, in->intervals * KBR_OUTPUTS, run, KBR_OUTPUTS, residuals);
    EACH(o, KBR_OUTPUTS) is_free[o] = clip_scaled_output(m->weights, o, NUMBERS(y) + o);
    if (KBR_OBSERVES) {
        observe(&job->observer, in, run, k + 1, y, z, NUMBERS(t->gain.terms + at * OUTPUT_PACKS), t->present[at]);
        EACH(o, KBR_OUTPUTS) t->present[at][o] *= is_free[o];
        memset(t->output_adjoints[at], 0, sizeof t->output_adjoints[at]);
    }
    EACH(o, KBR_OUTPUTS) {
        NUMBERS(t->output_adjoints[at][o])[OBSERVED + o] = signs[o] * is_free[o];
        NUMBERS(t->output_adjoints[at][o])[OBSERVED + KBR_OUTPUTS] = residuals[o] * is_free[o];
    }
}

/* Moves row `row` of `groups` matrices to each run's `out`, and leaves zeros. Of each it takes the entries at
 * `count` places, or else the first ones. Returns the next column. */
SINGLE_COPY long long hand_over(pack *matrices, int groups, int rows, int row, int packs, int count,
                                const long long *places, double *const *out, long long column) {
    EACH(group, groups) {
        pack *list = matrices + (group * rows + row) * packs;
        EACH(lane, RUNS_IN_HAND) EACH(i, count) out[lane][column + i] = LANE(NUMBERS(list)[places ? places[i] : i]);
        memset(list, 0, packs * sizeof(pack));
        column += count;
    }
    return column;
}

/* The columns: the field's coefficients by output, its directions, the same of the output, and then any gain. */
INLINE void hand_over_sum(struct tape *t, int sum, double *first, long long per_run, const long long *run) {
    const struct part *f = &t->field, *h = &t->output;
    double *out[RUNS_IN_HAND];
    long long at = 0;
    EACH(lane, RUNS_IN_HAND) out[lane] = first + run[lane] * per_run;
    const int row = KBR_ORDER + sum;
    at = hand_over(f->coefficients, KBR_ORDER, ROWS, row, f->e.packs, f->used.terms, f->used.places, out, at);
    at = hand_over(f->by_direction, f->used.directions, ROWS, row, PACKS(AFFINE), AFFINE, NULL, out, at);
    const int rows = OBSERVED + SUMS, own = OBSERVED + sum;
    at = hand_over(h->coefficients, KBR_OUTPUTS, rows, own, h->e.packs, h->used.terms, h->used.places, out, at);
    at = hand_over(h->by_direction, h->used.directions, rows, own, PACKS(AFFINE), AFFINE, NULL, out, at);
    hand_over(t->gain.coefficients, OBSERVED, ROWS, row, OUTPUT_PACKS, KBR_OUTPUTS, NULL, out, at);
}

/* Lays a part out from `used` packs into `room`, and returns how many are then used. */
INLINE size_t place(struct part *part, struct expansion e, int outputs, int rows, pack *room, size_t used) {
    pack **arrays[4] = {&part->terms, &part->gains, &part->coefficients, &part->by_direction};
    const size_t directions = e.sizes[DIRECTION_PACKS] * IN_PACK;
    const size_t sizes[4] = {TAPE * e.packs, TAPE * directions * PACKS(outputs), (size_t)outputs * rows * e.packs,
                             directions * rows * PACKS(AFFINE)};
    part->e = e, part->directions = (int)directions;
    EACH(i, 4) *arrays[i] = room ? room + used : NULL, used += sizes[i];
    return used;
}

EXPORTED void kbr_work(const struct weights *weights, const int *sizes, const struct job *job, long long first,
                       long long last) {
    struct model m;
    struct part sized;
    prepare(&m, weights, sizes);
    const size_t head = sizeof(struct tape) / sizeof(pack) + 1;
    const size_t middle = place(&sized, field_of(&m), KBR_ORDER, ROWS, NULL, head);
    const size_t late = place(&sized, output_of(&m), KBR_OUTPUTS, OBSERVED + SUMS, NULL, middle);
    const int no_features[PAIRS] = {0};
    const struct expansion innovations = {.sizes = no_features, .packs = OUTPUT_PACKS};
    const size_t packs = place(&sized, innovations, OBSERVED, ROWS, NULL, late);
    char *memory = malloc((packs + 1) * sizeof(pack));
    if (!memory) {
        *job->failed = 1;
        return;
    }
    pack *room = (pack *)(memory + -(size_t)memory % sizeof(pack));
    struct tape *t = (struct tape *)room;
    BEGIN_FLUSHING;
    for (; first < last; first += RUNS_IN_HAND) {
        const long long intervals = job->in.intervals, row_size = KBR_OUTPUTS * job->columns;
        long long run[RUNS_IN_HAND];
        pack z[STATE_PACKS] = {0};
        memset(room, 0, packs * sizeof(pack));
        place(&t->field, field_of(&m), KBR_ORDER, ROWS, room, head);
        place(&t->output, output_of(&m), KBR_OUTPUTS, OBSERVED + SUMS, room, middle);
        place(&t->gain, innovations, OBSERVED, ROWS, room, late);
        t->gain_values = job->observer.gain;
        t->field.used = job->used[0], t->output.used = job->used[1];
        take_runs(first, last, run);
        gather(job->in.starts, job->in.starts_per_run, run, KBR_ORDER, NUMBERS(z));
        for (long long k = 0; k < intervals; k++) {
            tape_interval(&m, t, job, run, k, z);
            if ((k + 1) % job->length && k + 1 < intervals) continue;
            end_block(&m, t);
            double *row = job->sketch + k / job->length * row_size;
            EACH(o, KBR_OUTPUTS) hand_over_sum(t, o, row + o * job->columns, job->rows * row_size, run);
        }
        hand_over_sum(t, KBR_OUTPUTS, job->gradients, job->columns, run);
    }
    END_FLUSHING;
    free(memory);
}
