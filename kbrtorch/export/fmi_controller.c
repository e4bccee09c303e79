
/* ---- A controller as an FMU, for co-simulation ----
 * Value references count through the measurements, their references, the measured inputs of the plant, its other
 * inputs, the status and the time. */

#define N_STATES 0
#define BLUR 1e-6 /* of the time between steps */

enum { FIRST_MEASURED = 2 * KBR_OUTPUTS, FIRST_RESULT = $n_inputs, THE_STATUS = FIRST_MEASURED + KBR_INPUTS, THE_TIME };

static const int input_at[KBR_INPUTS] = {$input_order}; /* the model's input, for each of those variables */

static int get(instance *c, const unsigned *references, size_t count, double *values) {
    for (size_t k = 0; k < count; k++) {
        const unsigned at = references[k];
        if (at < FIRST_RESULT) values[k] = c->now.u[at];
        else if (at < THE_STATUS) values[k] = c->now.state.applied[input_at[at - FIRST_MEASURED]];
        else if (at <= THE_TIME) values[k] = at == THE_STATUS ? c->now.state.status : c->now.time;
        else return fail(c, "There is no such variable.");
    }
    return FINE;
}

static int set(instance *c, const unsigned *references, size_t count, const double *values) {
    for (size_t k = 0; k < count; k++) {
        if (references[k] >= FIRST_RESULT) return fail(c, "Only inputs can be set.");
        c->now.u[references[k]] = values[k];
    }
    return FINE;
}

/* Takes each of the controller's steps that falls due, with the inputs as they are at the beginning. */
static int do_step(instance *c, double time, double step) {
    double u[KBR_INPUTS] = {0};
    int flags = 0;
    if (!(step > 0 && step < MOST_SUBSTEPS * ${NAME}_DT)) return fail(c, "The step is not positive, or far too long.");
    EACH(k, FIRST_RESULT - FIRST_MEASURED) u[input_at[k]] = c->now.u[FIRST_MEASURED + k];
    for (; c->now.wait < step - BLUR * ${NAME}_DT; c->now.wait += ${NAME}_DT)
        flags |= ${name}_controller_step(&c->now.state, c->now.u, c->now.u + KBR_OUTPUTS, u);
    c->now.wait -= step, c->now.time = time + step;
    if (fabs(c->now.wait) < BLUR * ${NAME}_DT) c->now.wait = 0;
    if (!(flags & FLAG_FAILED)) return FINE;
    return say(c, WARNING, "The controller found no plan, and holds its inputs."), WARNING;
}

static int differentiate(instance *c, const unsigned *unknowns, size_t n_unknowns, const unsigned *knowns,
                         size_t n_knowns, const double *seed, double *values) {
    return fail(c, "A controller has no directional derivatives.");
}

static int rates_of_states(instance *c, double *z_dot, size_t count) { return fail(c, "A controller has no continuous states."); }
static int completed(instance *c) { return FINE; }

UNSUPPORTED(SetContinuousStates)
UNSUPPORTED(GetContinuousStates)
UNSUPPORTED(GetNominalsOfContinuousStates)
