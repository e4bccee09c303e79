
/* ---- This model ---- */

static const union {
    real flat[$count];
    struct weights named;
} stored = {{
$weights
}};

static const real z_rest[KBR_ORDER] = {$z_rest};
static const int is_positive[KBR_OUTPUTS] = {$is_positive}; /* the model then gives the logarithm */
static const int unknown_places[KBR_UNKNOWN + 1] = {$unknown_places};
static const real filter_noise[DISTURBANCES] = {$filter_noise}, filter_tuning[] = {$filter_tuning};
static const real filter_sensors[KBR_OUTPUTS] = {$filter_sensors};
static const real filter_mismatch[KBR_OUTPUTS] = {$filter_mismatch};
static const real filter_prior[(1 + KBR_INPUTS + ESTIMATED) * ESTIMATED] = {$filter_prior};

/* Only a step writes to the tableau, and its state is not constant. */
static struct model opened(const ${name}_state *state) {
    return (struct model){&stored.named, {NULL, NULL}, state->step, (void *)state->workspace};
}

#if ${NAME}_ELEMENTS
static const real before_the_memory[KBR_INPUTS] = {$before_the_memory};

/* Declares v: the inputs after their hysteresis, if u is sent now. */
#define SENT(state, u, v) real v[KBR_INPUTS]; EACH(i, KBR_INPUTS) v[i] = through_hysteresis((state)->hysteresis, i, u[i])
#else
#define SENT(state, u, v) const real *v = u
#endif

#if ${NAME}_HISTORY
static const double delays[KBR_INPUTS] = {$delays}, longest_delay = $longest_delay;
static const real before_the_start[KBR_INPUTS] = {$before_the_start};

/* The inputs that arrive `after` now, if u is sent now. Returns when they next change, or `end` if later. */
static double arriving(const ${name}_state *s, const real *u, double after, double blur, double end, real *now) {
    EACH(i, KBR_INPUTS) {
        double next = delays[i];
        now[i] = u[i];
        for (int k = 0; k < s->count && next > after + blur; k++) {
            const int at = (s->newest - k + ${NAME}_HISTORY) % ${NAME}_HISTORY;
            if (next < end - blur) end = next;
            now[i] = s->sent[at][i], next = s->sent_at[at] - s->time + delays[i];
        }
    }
    return end;
}

/* Changes too close together for the history to hold are merged, so that it always spans the dead time. */
static void remember(${name}_state *s, const real *u, double dt) {
    if (!s->count || s->time - s->sent_at[s->newest] >= longest_delay / (${NAME}_HISTORY - 2)) {
        s->newest = (s->newest + 1) % ${NAME}_HISTORY, s->count += s->count < ${NAME}_HISTORY;
        s->sent_at[s->newest] = s->time;
    }
    memcpy(s->sent[s->newest], u, sizeof s->sent[0]);
    s->time += dt;
}

#define INPUTS_NOW(state, u, now) SENT(state, u, sent); real now[KBR_INPUTS]; arriving(state, sent, 0, 1e-9 * longest_delay, 0, now)
#else
#define arriving(state, u, after, blur, end, now) (memcpy(now, u, sizeof now), end)
#define remember(state, u, dt)
#define INPUTS_NOW(state, u, now) SENT(state, u, now)
#endif

static int is_finite(const real *values, int count) {
    EACH(i, count) if (!isfinite(values[i])) return 0;
    return 1;
}

/* A step of the state. For a filter, x goes on with the unknown inputs, and has the covariance P. */
static int move(${name}_state *state, real *x, covariance P, const real *u, double dt) {
    struct model m = opened(state);
    real z[KBR_ORDER], now[KBR_INPUTS], used[KBR_INPUTS];
    double done = 0;
    SENT(state, u, sent);
    memcpy(x, state->z, sizeof z);
    do {
        const double end = arriving(state, sent, done, 1e-3 * dt, dt, now);
        if (!ready_steps(&m, end - done)) return -1; /* here, so that its stack does not add to the filter's */
        state->step = m.step;
        if (P) predict(&m, unknown_places, filter_noise, x, P, end - done, now, 1);
        else advance(&m, x, end - done, now, 1);
        done = end;
    } while (done < dt);
    if (!is_finite(x, KBR_ORDER) || !is_finite(u, KBR_INPUTS)) return -1;
    memcpy(state->z, x, sizeof z);
    remember(state, sent, dt);
#if ${NAME}_ELEMENTS
    EACH(i, KBR_INPUTS) move_memory(state->hysteresis, i, u[i]);
#endif
    if (P) unfold(&m, unknown_places, x, 1, now, 1, z, used);
    return beyond_region(m.weights, x, P ? used : now) > 0;
}

void ${name}_init(${name}_state *state) {
    memset(state, 0, sizeof *state);
    memcpy(state->z, z_rest, sizeof z_rest);
#if ${NAME}_ELEMENTS
    clear_memory(state->hysteresis, before_the_memory);
#endif
#if ${NAME}_HISTORY
    state->time = -2 * longest_delay;
    remember(state, before_the_start, 2 * longest_delay);
#endif
}

int ${name}_step(${name}_state *state, const real *u, double dt) {
    real z[KBR_ORDER];
    return move(state, z, NULL, u, dt);
}

void ${name}_output(const ${name}_state *state, const real *u, real *y) {
    const struct model m = opened(state);
    INPUTS_NOW(state, u, now);
    output_at(&m, state->z, now, y);
    EACH(i, KBR_OUTPUTS) if (is_positive[i]) y[i] = KBR_MATH(exp)(y[i]);
}

void ${name}_derivative(const ${name}_state *state, const real *u, real *z_dot) {
    const struct model m = opened(state);
    real scaled[KBR_INPUTS];
    INPUTS_NOW(state, u, now);
    scaled_input(m.weights, now, 1, 0, scaled);
    field(&m, state->z, scaled, z_dot, NULL);
}

void ${name}_filter_init(${name}_filter *filter, const real *noise) {
    ${name}_init(&filter->state);
#if ${NAME}_ELEMENTS
    clear_memory(filter->state.hysteresis, NULL);
#endif
#if ${NAME}_HISTORY
    filter->state.count = 0; /* the earlier inputs are not known */
#endif
    memcpy(filter->covariance, filter_prior + (1 + KBR_INPUTS) * ESTIMATED, sizeof(covariance));
    memset(filter->memory, 0, sizeof filter->memory);
    filter->is_blind = filter->is_fresh = 1, filter->has_own_noise = noise != NULL;
    EACH(i, KBR_OUTPUTS) filter->variances[i] = (noise ? noise[i] * noise[i] : filter_sensors[i]) + filter_mismatch[i];
    EACH(i, KBR_OUTPUTS) if (is_positive[i] && noise) filter->variances[i] = noise[i] * noise[i];
}

/* The estimates as the filter's steps take them. The first input tells something of them. */
static void recall_estimates(${name}_filter *filter, const real *u, real *x, covariance P) {
    if (filter->is_fresh && is_finite(u, KBR_INPUTS)) {
        guess_estimates(filter_prior, u, filter->memory);
        if (filter->is_blind) memcpy(filter->state.z, filter->memory, sizeof filter->state.z);
        filter->is_blind = filter->is_fresh = 0;
    }
    memcpy(x, filter->memory, sizeof filter->memory), memcpy(x, filter->state.z, sizeof filter->state.z);
    memcpy(P, filter->covariance, sizeof filter->covariance);
}

static void store_estimates(${name}_filter *filter, const real *x, covariance P) {
    memcpy(filter->memory, x, sizeof filter->memory), memcpy(filter->state.z, x, sizeof filter->state.z);
    memcpy(filter->covariance, P, sizeof filter->covariance);
#if KBR_UNKNOWN
    EACH(k, KBR_UNKNOWN) {
        const int i = unknown_places[k], at = KBR_ORDER + k;
        filter->unknown[k] = stored.named.u_shift[i] + x[at] / stored.named.u_gain[i];
        filter->unknown_std[k] = KBR_MATH(sqrt)(P[at][at]) / stored.named.u_gain[i];
    }
#endif
}

int ${name}_filter_predict(${name}_filter *filter, const real *u, double dt) {
    real x[REMEMBERED];
    covariance P;
    recall_estimates(filter, u, x, P);
    const int result = move(&filter->state, x, P, u, dt);
    if (result >= 0) store_estimates(filter, x, P);
    return result;
}

int ${name}_filter_correct(${name}_filter *filter, const real *u, const real *y) {
    const struct model m = opened(&filter->state);
    real x[REMEMBERED], measured[KBR_OUTPUTS], variances[KBR_OUTPUTS], estimates[KBR_OUTPUTS], spreads[KBR_OUTPUTS];
    covariance P;
    INPUTS_NOW(&filter->state, u, now);
    recall_estimates(filter, u, x, P);
    EACH(i, KBR_OUTPUTS) {
        measured[i] = y[i], variances[i] = filter->variances[i];
        if (!is_positive[i]) continue;
        const real noise = filter->has_own_noise ? KBR_MATH(sqrt)(variances[i]) : 0;
        real of_logarithm;
        measured[i] = logarithm_of_reading(y[i], noise, &of_logarithm);
        if (filter->has_own_noise) variances[i] = of_logarithm + filter_mismatch[i];
    }
    correct(&m, unknown_places, variances, filter_tuning, x, P, now, measured, estimates, spreads);
    if (!is_finite(x, ESTIMATED)) return -1;
    store_estimates(filter, x, P);
    return 0;
}
