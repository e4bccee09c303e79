
/* ---- The plan over the horizon, and its linearisation ----
 * The plan has a row of quantities for each interval: the outputs at its end, the state at its beginning, and the
 * manipulated inputs with their moves. A last row holds the final state. An input that is sent at time k lies in
 * row KBR_DELAY + k, where it first acts. The states are unknowns too (multiple shooting), so all intervals can be
 * integrated at once, one in each lane, and an unstable model needs no special care. */

#define INTERVALS (KBR_DELAY + KBR_HORIZON)
#define LAST (INTERVALS - 1)
#define COLUMNS (KBR_ORDER + KBR_SOURCES) /* of an interval's Jacobian */
#define EACH_PLANNED(s) for (int s = KBR_DELAY; s < INTERVALS; s++)

enum { OUTPUT = 0, STATE = KBR_OUTPUTS, INPUT = STATE + KBR_ORDER, MOVE = INPUT + KBR_MANIPULATED };
enum { QUANTITIES = MOVE + KBR_MANIPULATED };
typedef real quantities[QUANTITIES];

/* Dead times split an interval into parts. In each, an input arrives that was sent `lags` steps earlier.
 * A source is one manipulated input at one lag, and `part_sources` says which of them arrives in a part. */
static const int lags[KBR_PARTS][KBR_INPUTS] = {LAGS}, part_sources[KBR_PARTS][KBR_MANIPULATED] = {PART_SOURCES};
static const int is_manipulated[KBR_INPUTS] = {IS_MANIPULATED}, is_positive[KBR_OUTPUTS] = {IS_POSITIVE};

/* The scaled input i that arrives in a part of interval s. Any other than a manipulated one stays as it is now. */
INLINE real arriving(const controller *c, int s, int part, int i) {
    const int time = s - lags[part][i];
    return c->inputs[KBR_PAST + (is_manipulated[i] || time < 0 ? time : 0)][i];
}

INLINE struct derivative field_derivative(const design *d) {
    return (struct derivative){sizeof d->field_derivative[0] / sizeof d->field_derivative[0][0], (const real *)d->field_derivative};
}

INLINE struct derivative output_derivative(const design *d) {
    return (struct derivative){sizeof d->output_derivative[0] / sizeof d->output_derivative[0][0], (const real *)d->output_derivative};
}

/* The chain rule: the derivatives of `width` results by one column, from their slopes and those of the state. */
#define CHAIN(out, width, slopes, tangent, part, column)                                                   \
    UNROLLED EACH(i, width) {                                                                              \
        number sum = zero;                                                                                 \
        EACH(j, KBR_MANIPULATED) if (column == KBR_ORDER + part_sources[part][j]) sum = slopes[KBR_ORDER + j][i]; \
        UNROLLED EACH(j, KBR_ORDER) sum += slopes[j][i] * (tangent)[j];                                    \
        (out)[i] = sum;                                                                                    \
    }

/* As `advance`, for one part of an interval. It also carries the derivatives of z by each column. */
SINGLE_COPY void advance_with_tangents(struct model *m, const design *d, int part, const number *u, number *z,
                                       number tangents[COLUMNS][KBR_ORDER]) {
    const int count = ready_steps(m, d->durations[part]), stages = (int)STEP(m, STAGES);
    const double h = d->durations[part] / count;
    number terms[FIELD_TERM_PACKS], gains[FIELD_TERM_PACKS][KBR_ORDER], slopes[SLOPED][KBR_ORDER];
    number point[KBR_ORDER], rates[MOST_STAGES][KBR_ORDER];
    number tangent_points[COLUMNS][KBR_ORDER], tangent_rates[COLUMNS][MOST_STAGES][KBR_ORDER];
    EACH(k, count) ROLLED EACH(s, stages) {
        const int is_last = s + 1 == stages;
        field(m, s ? point : z, u, rates[s], terms);
        field_slopes(field_of(m), field_derivative(d), s ? point : z, u, terms, slopes, gains);
        stage_point(m, s + 1, h, z, rates, is_last ? z : point);
        ROLLED EACH(column, COLUMNS) {
            number *const start = tangents[column], *const moved = tangent_points[column];
            CHAIN(tangent_rates[column][s], KBR_ORDER, slopes, s ? moved : start, part, column);
            stage_point(m, s + 1, h, start, tangent_rates[column], is_last ? start : moved);
        }
    }
}

/* The scaled outputs, without their offsets, and their derivatives by each column. They are not clipped to the model's
 * limits, since a plan could then never find its way back from one. */
SINGLE_COPY void output_with_tangents(const struct model *m, const design *d, const number *u, const number *z,
                                      number tangents[COLUMNS][KBR_ORDER], number *y, number by[COLUMNS][KBR_OUTPUTS]) {
    number terms[OUTPUT_TERM_PACKS], gains[OUTPUT_TERM_PACKS][KBR_OUTPUTS], slopes[SLOPED][KBR_OUTPUTS];
    scaled_output(m, z, u, y, terms);
    output_slopes(output_of(m), output_derivative(d), z, u, terms, slopes, gains);
    EACH(column, COLUMNS) CHAIN(by[column], KBR_OUTPUTS, slopes, tangents[column], KBR_PARTS - 1, column);
}

/* Linearises the intervals in hand, from `first` on. */
SINGLE_COPY void linearise_some(struct model *parts, const design *d, controller *c, int first) {
    number z[KBR_ORDER], u[KBR_INPUTS], y[KBR_OUTPUTS], tangents[COLUMNS][KBR_ORDER], by[COLUMNS][KBR_OUTPUTS];
    int in_hand[RUNS_IN_HAND];
    EACH(lane, RUNS_IN_HAND) in_hand[lane] = first + lane < LAST ? first + lane : LAST;
    EACH(i, KBR_ORDER) UNROLLED EACH(lane, RUNS_IN_HAND) LANE(z[i]) = c->values[in_hand[lane]][STATE + i];
    EACH(column, COLUMNS) EACH(i, KBR_ORDER) tangents[column][i] = (real)(column == i) - zero;
    EACH(part, KBR_PARTS) {
        EACH(i, KBR_INPUTS) UNROLLED EACH(lane, RUNS_IN_HAND) LANE(u[i]) = arriving(c, in_hand[lane], part, i);
        advance_with_tangents(parts + part, d, part, u, z, tangents);
    }
    EACH(i, KBR_ORDER) z[i] += c->state_offsets[i];
    output_with_tangents(parts, d, u, z, tangents, y, by);
    EACH_IN_HAND(first, INTERVALS) {
        const int s = first + lane;
        if (s == LAST) EACH(i, KBR_ORDER) c->values[s + 1][STATE + i] = LANE(z[i]);
        EACH(i, KBR_ORDER) c->defects[s][i] = LANE(z[i]) - c->values[s + 1][STATE + i];
        EACH(i, KBR_ORDER) EACH(column, COLUMNS) c->jacobians[s][i][column] = LANE(tangents[column][i]);
        EACH(o, KBR_OUTPUTS) {
            const real scale = parts->weights->y_scale[o], core = LANE(y[o]) + c->output_offsets[o];
            const real slope = is_positive[o] ? KBR_MATH(exp)(scale * core) : 1;
            c->values[s][OUTPUT + o] = is_positive[o] ? slope / scale : core;
            EACH(column, COLUMNS) c->jacobians[s][KBR_ORDER + o][column] = slope * LANE(by[column][o]);
        }
    }
}

INLINE real clipped(real x, real low, real high) { return x < low ? low : x > high ? high : x; }

/* Finds the moves, the outputs, the defects and the Jacobians, from the states and the inputs of the plan. */
static void linearise(struct model *parts, const design *d, controller *c) {
    EACH(j, KBR_MANIPULATED) {
        /* If no allowed move leads from the last input to an allowed one, the limits of the input win. */
        const real lowest = c->low[INPUT + j] - d->high[MOVE + j], highest = c->high[INPUT + j] - d->low[MOVE + j];
        real before = clipped(c->inputs[KBR_PAST - 1][manipulated[j]], lowest, highest);
        EACH_PLANNED(s) {
            c->values[s][MOVE + j] = c->values[s][INPUT + j] - before;
            before = c->inputs[KBR_PAST + s - KBR_DELAY][manipulated[j]] = c->values[s][INPUT + j];
        }
    }
    for (int first = 0; first < INTERVALS; first += RUNS_IN_HAND) linearise_some(parts, d, c, first);
}
