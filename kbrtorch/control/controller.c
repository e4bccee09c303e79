
/* ---- One step of the controller: filter, plan and shift ----
 * The offsets are running means of what the model leaves unexplained: the filter's corrections of the state, and
 * the measurements' differences from its outputs. The plan assumes that both go on. In any steady state its
 * predictions are then exact, which is what makes the controller offset-free. */

#define LIMIT_SLACK ((real)0.01) /* of an output's spread, by which it may pass its limit unreported */
#define NEAR ((real)0.02)        /* of that spread: a set point that counts as reached */
#define PATIENCE 10              /* horizons, within which it must be reached otherwise */
#define FURTHEST_BEYOND 3        /* spreads, by which a set point may pull an output against its limit */

static const int unknown_places[KBR_UNKNOWN + 1] = {UNKNOWN_PLACES}, is_measured[KBR_INPUTS] = {IS_MEASURED};

INLINE real scaled(const struct weights *w, int i, real input) { return (input - w->u_shift[i]) * w->u_gain[i]; }
INLINE real unscaled(const struct weights *w, int i, real input) { return w->u_shift[i] + input / w->u_gain[i]; }

/* NaN fails this too. */
INLINE int is_plausible(const design *d, real scaled_value) { return magnitude(scaled_value) < d->largest_signal; }

static void restart_filter(const design *d, controller *c) {
    memset(c->estimates, 0, sizeof c->estimates), memcpy(c->covariance, d->first_covariance, sizeof c->covariance);
    memset(c->state_offsets, 0, sizeof c->state_offsets), memset(c->output_offsets, 0, sizeof c->output_offsets);
    c->is_blind = 1, c->has_begun = c->n_measurements = 0;
}

static void reset(const design *d, controller *c) {
    memset(c, 0, sizeof *c);
    memcpy(c->applied, d->first_inputs, sizeof c->applied);
    clear_memory(c->hysteresis, NULL);
    EACH(s, KBR_HORIZON) EACH(o, KBR_OUTPUTS) c->reference[s][o] = NAN;
    restart_filter(d, c);
}

/* Moves the plan and the inputs on by one step. The last interval keeps its inputs. */
static void shift(controller *c) {
    memmove(c->values, c->values + 1, LAST * sizeof c->values[0]);
    memcpy(c->values[LAST] + STATE, c->values[LAST + 1] + STATE, KBR_ORDER * sizeof(real));
    memmove(c->sides, c->sides + 1, LAST * sizeof c->sides[0]);
    memmove(c->inputs, c->inputs + 1, KBR_PAST * sizeof c->inputs[0]);
}

/* The scaled input i of the model's core, while c->applied is sent. */
INLINE real for_the_core(const struct weights *w, const controller *c, int i) {
    return scaled(w, i, through_hysteresis(c->hysteresis, i, c->applied[i]));
}

/* The reverse: the user's input i, for that scaled input of the core. */
INLINE real for_the_user(const struct weights *w, const design *d, const controller *c, int i, real input) {
    return input_for(c->hysteresis, i, unscaled(w, i, input), d->least_change / w->u_gain[i]);
}

/* Enters the inputs that were applied, and the measured ones in u. Before the first step, they were the same. */
static int take_inputs(const struct weights *w, const design *d, controller *c, const real *u) {
    int status = 0;
    EACH(i, KBR_INPUTS) {
        if (!is_plausible(d, scaled(w, i, c->applied[i])))
            c->applied[i] = for_the_user(w, d, c, i, c->inputs[KBR_PAST - 1][i]), status = FLAG_BAD_INPUT;
        if (!c->has_begun && is_measured[i] && is_plausible(d, scaled(w, i, u[i]))) c->applied[i] = u[i];
        move_memory(c->hysteresis, i, c->applied[i]);
        c->inputs[KBR_PAST - 1][i] = for_the_core(w, c, i);
        if (is_measured[i] && is_plausible(d, scaled(w, i, u[i]))) c->applied[i] = u[i];
        else if (is_measured[i]) status = FLAG_BAD_INPUT;
        c->inputs[KBR_PAST][i] = for_the_core(w, c, i);
        if (!c->has_begun) EACH(time, KBR_PAST) c->inputs[time][i] = c->inputs[KBR_PAST][i];
    }
    return status;
}

/* Converts the measurements to outputs of the model's core, with NaN for those that cannot be used. */
static int take_measurements(const struct weights *w, const design *d, const real *y, real *measured, real *variances) {
    int status = 0;
    EACH(o, KBR_OUTPUTS) {
        real of_logarithm = 0;
        measured[o] = is_positive[o] ? logarithm_of_reading(y[o], d->positive_noise[o], &of_logarithm) : y[o];
        variances[o] = d->variances[o] + of_logarithm;
        const real reading = (measured[o] - w->y_shift[o]) / w->y_scale[o];
        if (!is_plausible(d, reading)) measured[o] = NAN, status = FLAG_MISSING_MEASUREMENT;
    }
    return status;
}

/* Moves the filter over the last interval, or starts it. Leaves the inputs that arrived last in u. */
static void predict_estimates(struct model *parts, const design *d, controller *c, real *u) {
    EACH(part, KBR_PARTS) {
        EACH(i, KBR_INPUTS) u[i] = unscaled(parts->weights, i, arriving(c, -1, part, i));
        ready_steps(parts + part, d->durations[part]), c->steps[part] = parts[part].step;
        if (c->has_begun)
            predict(parts + part, unknown_places, d->filter_noise, c->estimates, c->covariance, d->durations[part], u, 1);
    }
    if (c->has_begun) return;
    real guess[ESTIMATED];
    guess_estimates((const real *)d->filter_guess, u, guess);
    EACH(i, ESTIMATED) if (c->is_blind || i >= KBR_ORDER) c->estimates[i] = guess[i];
    EACH_PAIR if (!c->is_blind && (i < KBR_ORDER || j < KBR_ORDER)) c->covariance[i][j] = 0;
}

/* Updates the estimates and the offsets. */
static int estimate(struct model *parts, const design *d, controller *c, const real *y) {
    const struct weights *w = parts->weights;
    real u[KBR_INPUTS], measured[KBR_OUTPUTS], variances[KBR_OUTPUTS], outputs[KBR_OUTPUTS], spreads[KBR_OUTPUTS];
    real predicted[KBR_ORDER];
    int status = take_measurements(w, d, y, measured, variances), has_measurement = 0;
    EACH(o, KBR_OUTPUTS) has_measurement |= measured[o] == measured[o];
    predict_estimates(parts, d, c, u);
    memcpy(predicted, c->estimates, sizeof predicted);
    if (!has_measurement) EACH(i, KBR_ORDER) c->estimates[i] += c->state_offsets[i];
    correct(parts, unknown_places, variances, d->filter_tuning, c->estimates, c->covariance, u, measured, outputs, spreads);
    /* The first corrections make up for an unknown start, and will not recur. */
    const real gain = c->n_measurements > ESTIMATED ? d->offset_gain : 0;
    c->n_measurements += has_measurement && c->n_measurements <= ESTIMATED;
    EACH(i, KBR_ORDER) c->state_offsets[i] += gain * (c->estimates[i] - predicted[i] - c->state_offsets[i]);
    EACH(o, KBR_OUTPUTS) {
        const real unexplained = (measured[o] - outputs[o]) / w->y_scale[o];
        if (measured[o] == measured[o]) c->output_offsets[o] += gain * (unexplained - c->output_offsets[o]);
        const real core = clipped(outputs[o] + w->y_scale[o] * c->output_offsets[o], w->y_limits[0][o], w->y_limits[1][o]);
        c->outputs[o] = is_positive[o] ? KBR_MATH(exp)(core) : core;
        if (!isfinite(c->outputs[o])) status |= FLAG_FAILED;
    }
    EACH(i, ESTIMATED) if (!(magnitude(c->estimates[i]) < 1000 * d->largest_signal)) status |= FLAG_FAILED;
    if (status & FLAG_FAILED) return status;
    EACH(k, KBR_UNKNOWN) {
        const int i = unknown_places[k];
        c->applied[i] = unscaled(w, i, c->inputs[KBR_PAST][i] = c->estimates[KBR_ORDER + k]);
    }
    return status;
}

/* The reference has one row, or one for each step. A bad entry keeps its last value, or else the output's own. */
static int take_reference(const design *d, controller *c, const real *reference, int rows) {
    int status = 0;
    EACH(s, rows) EACH(o, KBR_OUTPUTS) {
        real wanted = (reference[s * KBR_OUTPUTS + o] - d->output_origins[o]) / d->output_units[o];
        if (!isfinite(reference[s * KBR_OUTPUTS + o])) {
            if (d->weights[OUTPUT + o] > 0) status = FLAG_BAD_REFERENCE;
            wanted = c->reference[s][o];
        }
        if (wanted != wanted) wanted = (c->outputs[o] - d->output_origins[o]) / d->output_units[o];
        wanted = clipped(wanted, d->possible_outputs[0][o], d->possible_outputs[1][o]);
        wanted = clipped(wanted, d->low[OUTPUT + o] - FURTHEST_BEYOND, d->high[OUTPUT + o] + FURTHEST_BEYOND);
        c->reference[s][o] = clipped(wanted, -d->largest_signal, d->largest_signal);
    }
    for (int s = rows; s < KBR_HORIZON; s++) memcpy(c->reference[s], c->reference[0], sizeof c->reference[0]);
    return status;
}

/* What the plan tells of the limits, the set point and the trained region. */
static int diagnose(const struct weights *w, const design *d, const controller *c) {
    int status = 0, is_limited = 0, n_tracked = 0, is_stalled = 0;
    EACH(s, INTERVALS) EACH(o, KBR_OUTPUTS)
        if (magnitude(excess_at(c, s, OUTPUT + o, 0)) > LIMIT_SLACK) status |= FLAG_CONFLICTING_LIMITS;
    EACH(i, MOVE) is_limited |= c->sides[LAST][i];
    EACH(o, KBR_OUTPUTS) if (d->weights[OUTPUT + o] > 0) {
        const real earlier = LAST ? c->values[LAST - (LAST > 0)][OUTPUT + o] : (c->outputs[o] - d->output_origins[o]) / d->output_units[o];
        const real miss = magnitude(error_at(c, LAST, OUTPUT + o)), progress = magnitude(earlier - reference_at(c, LAST)[o]) - miss;
        n_tracked++, is_stalled |= miss > NEAR && miss > PATIENCE * KBR_HORIZON * progress;
    }
    if (is_stalled && (is_limited || n_tracked > KBR_MANIPULATED)) status |= FLAG_UNREACHABLE;
    number z[KBR_ORDER], u[KBR_INPUTS];
    EACH(i, KBR_ORDER) z[i] = c->estimates[i] - zero;
    EACH(i, KBR_INPUTS) u[i] = unscaled(w, i, arriving(c, -1, KBR_PARTS - 1, i)) - zero;
    const number beyond = beyond_region(w, z, u);
    EACH(lane, 1) if (LANE(beyond) > 0) status |= FLAG_OUTSIDE_REGION;
    return status;
}

/* Sets the manipulated inputs to the plan's first, or holds them. Either way they keep their limits. */
static int apply(const struct weights *w, const design *d, controller *c, int has_plan) {
    int status = 0;
    EACH(j, KBR_MANIPULATED) {
        const int i = manipulated[j];
        const real last = c->applied[i], wanted = has_plan ? for_the_user(w, d, c, i, c->values[KBR_DELAY][INPUT + j]) : last;
        const real lowest = last + d->move_limits[0][j], highest = last + d->move_limits[1][j];
        c->applied[i] = clipped(clipped(wanted, lowest, highest), d->input_limits[0][j], d->input_limits[1][j]);
        c->inputs[KBR_PAST][i] = for_the_core(w, c, i);
        if (c->applied[i] < lowest || c->applied[i] > highest) status = FLAG_CONFLICTING_LIMITS;
    }
    return status;
}

/* The limits of an input after its hysteresis are those of the widest loop. It may stay wherever it is now. */
static void allow_present_inputs(controller *c) {
    EACH(j, KBR_MANIPULATED) if (widest_lag(manipulated[j]) > 0) {
        const real present = c->inputs[KBR_PAST - 1][manipulated[j]];
        if (present < c->low[INPUT + j]) c->low[INPUT + j] = present;
        if (present > c->high[INPUT + j]) c->high[INPUT + j] = present;
    }
}

/* From the measurements y and the measured inputs in u, to all the inputs in u. Returns the status. */
static int control(const struct weights *w, const design *d, controller *c, const real *y, const real *reference,
                   int rows, real *u) {
    struct model parts[KBR_PARTS];
    open_parts(w, c, parts);
    if (c->has_begun) shift(c);
    int status = take_inputs(w, d, c, u);
    status |= estimate(parts, d, c, y);
    if (!(status & FLAG_FAILED)) {
        status |= take_reference(d, c, reference, rows);
        if (!c->has_begun) hold_everything(d, c, c->estimates);
        begin_at(d, c, c->estimates), allow_present_inputs(c);
        const enum outcome outcome = optimise(parts, d, c, d->tolerance, d->most_iterations, d->most_passes);
        status |= outcome == DIVERGED ? FLAG_FAILED : diagnose(w, d, c) | (outcome == UNFINISHED ? FLAG_NOT_CONVERGED : 0);
    }
    status |= apply(w, d, c, !(status & FLAG_FAILED));
    c->has_begun = 1;
    if (status & FLAG_FAILED) restart_filter(d, c);
    memcpy(u, c->applied, sizeof c->applied);
    return c->status = status;
}
