
/* ---- A model as an FMU ----
 * Value references count through the inputs, the outputs, the states, their derivatives, and the time. */

#define N_STATES KBR_ORDER

enum { FIRST_OUTPUT = KBR_INPUTS, FIRST_STATE = FIRST_OUTPUT + KBR_OUTPUTS, FIRST_RATE = FIRST_STATE + KBR_ORDER };
enum { THE_TIME = FIRST_RATE + KBR_ORDER };

static int get(instance *c, const unsigned *references, size_t count, double *values) {
    double all[THE_TIME + 1];
    memcpy(all, c->now.u, sizeof c->now.u);
    ${name}_output(&c->now.state, c->now.u, all + FIRST_OUTPUT);
    memcpy(all + FIRST_STATE, c->now.state.z, sizeof c->now.state.z);
    ${name}_derivative(&c->now.state, c->now.u, all + FIRST_RATE);
    all[THE_TIME] = c->now.time;
    for (size_t k = 0; k < count; k++) {
        if (references[k] > THE_TIME) return fail(c, "There is no such variable.");
        if (!isfinite(values[k] = all[references[k]])) return fail(c, "A value is not finite.");
    }
    return FINE;
}

/* The place of an input in u, or of a state in z. */
static double *place(unsigned reference, double *u, double *z) {
    if (reference < FIRST_OUTPUT) return u + reference;
    return reference >= FIRST_STATE && reference < FIRST_RATE ? z + (reference - FIRST_STATE) : NULL;
}

static int set(instance *c, const unsigned *references, size_t count, const double *values) {
    for (size_t k = 0; k < count; k++) {
        double *at = place(references[k], c->now.u, c->now.state.z);
        if (!at) return fail(c, "Only inputs and states can be set.");
        *at = values[k];
    }
    return FINE;
}

static int differentiate(instance *c, const unsigned *unknowns, size_t n_unknowns, const unsigned *knowns,
                         size_t n_knowns, const double *seed, double *values) {
    const struct model m = opened(&c->now.state);
    double du[KBR_INPUTS] = {0}, dz[KBR_ORDER] = {0}, y[KBR_OUTPUTS], all[THE_TIME];
    if (${NAME}_HISTORY || ${NAME}_ELEMENTS) return fail(c, "A model with a dead time or a hysteresis has no directional derivatives.");
    for (size_t k = 0; k < n_knowns; k++) {
        double *at = place(knowns[k], du, dz);
        if (!at) return fail(c, "Derivatives are with respect to inputs and states.");
        *at += seed[k];
    }
    directional(&m, c->now.state.z, c->now.u, dz, du, all + FIRST_OUTPUT, all + FIRST_RATE);
    ${name}_output(&c->now.state, c->now.u, y);
    EACH(i, KBR_OUTPUTS) all[FIRST_OUTPUT + i] *= is_positive[i] ? y[i] : 1;
    for (size_t k = 0; k < n_unknowns; k++) {
        if (unknowns[k] >= THE_TIME || place(unknowns[k], du, dz))
            return fail(c, "Derivatives are of outputs and of the states' rates.");
        values[k] = all[unknowns[k]];
    }
    return FINE;
}

/* Warns once each time that the run leaves the trained region. */
static int watch(instance *c, int outside) {
    const int leaves = outside && !c->now.outside;
    c->now.outside = outside;
    if (leaves) say(c, WARNING, "The run has left the region that the model was trained on.");
    return leaves ? WARNING : FINE;
}

static int completed(instance *c) { return watch(c, beyond_region(&stored.named, c->now.state.z, c->now.u) > 0); }

static int do_step(instance *c, double time, double step) {
    const int result = ${name}_step(&c->now.state, c->now.u, step);
    if (result < 0) return fail(c, "The step is not positive, or the model diverged.");
    c->now.time = time + step;
    return watch(c, result);
}

#define FOR_ALL_STATES(action) { if (count != KBR_ORDER) return fail(c, "Wrong number of states."); action; return FINE; }
EXPORTED int FMI(SetContinuousStates)(instance *c, const double *z, size_t count)
    FOR_ALL_STATES(memcpy(c->now.state.z, z, sizeof c->now.state.z))
EXPORTED int FMI(GetContinuousStates)(instance *c, double *z, size_t count)
    FOR_ALL_STATES(memcpy(z, c->now.state.z, sizeof c->now.state.z))
EXPORTED int FMI(GetNominalsOfContinuousStates)(instance *c, double *nominals, size_t count)
    FOR_ALL_STATES(EACH(i, KBR_ORDER) nominals[i] = 1)

static int rates_of_states(instance *c, double *z_dot, size_t count)
    FOR_ALL_STATES(${name}_derivative(&c->now.state, c->now.u, z_dot))
