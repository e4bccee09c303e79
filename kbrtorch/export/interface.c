
/* ---- This model ---- */

static const union {
    real flat[$count];
    struct weights named;
} stored = {{
$weights
}};

static const real z_rest[KBR_ORDER] = {$z_rest};
static const real filter_noise[DISTURBANCES + KBR_OUTPUTS + 1] = {$filter_noise};
static const real filter_mismatch[KBR_OUTPUTS] = {$filter_mismatch};
static const real filter_prior[(1 + KBR_INPUTS + KBR_ORDER) * KBR_ORDER] = {$filter_prior};

/* Only a step writes to the tableau, and its state is not constant. */
static struct model opened(const ${name}_state *state) {
    return (struct model){&stored.named, {NULL, NULL}, state->step, (void *)state->workspace};
}

#if ${NAME}_HISTORY
static const double delays[KBR_INPUTS] = {$delays}, longest_delay = $longest_delay;
static const real before_the_start[KBR_INPUTS] = {$u_rest};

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

#define INPUTS_NOW(state, u, now) real now[KBR_INPUTS]; arriving(state, u, 0, 1e-9 * longest_delay, 0, now)
#else
#define arriving(state, u, after, blur, end, now) (memcpy(now, u, sizeof now), end)
#define remember(state, u, dt)
#define INPUTS_NOW(state, u, now) const real *now = u
#endif

static int is_finite(const real *values, int count) {
    EACH(i, count) if (!isfinite(values[i])) return 0;
    return 1;
}

/* A step of the state, and of its covariance P if that is given. */
static int move(${name}_state *state, covariance P, const real *u, double dt) {
    struct model m = opened(state);
    real z[KBR_ORDER], now[KBR_INPUTS];
    double done = 0;
    memcpy(z, state->z, sizeof z);
    do {
        const double end = arriving(state, u, done, 1e-3 * dt, dt, now);
        if (!ready_steps(&m, end - done)) return -1; /* here, so that its stack does not add to the filter's */
        state->step = m.step;
        if (P) predict(&m, filter_noise, z, P, end - done, now, 1);
        else advance(&m, z, end - done, now, 1);
        done = end;
    } while (done < dt);
    if (!is_finite(z, KBR_ORDER) || !is_finite(u, KBR_INPUTS)) return -1;
    memcpy(state->z, z, sizeof z);
    remember(state, u, dt);
    return beyond_region(m.weights, z, now) > 0;
}

void ${name}_init(${name}_state *state) {
    memset(state, 0, sizeof *state);
    memcpy(state->z, z_rest, sizeof z_rest);
#if ${NAME}_HISTORY
    state->time = -2 * longest_delay;
    remember(state, before_the_start, 2 * longest_delay);
#endif
}

int ${name}_step(${name}_state *state, const real *u, double dt) { return move(state, NULL, u, dt); }

void ${name}_output(const ${name}_state *state, const real *u, real *y) {
    const struct model m = opened(state);
    INPUTS_NOW(state, u, now);
    output_at(&m, state->z, now, y);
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
#if ${NAME}_HISTORY
    filter->state.count = 0; /* the earlier inputs are not known */
#endif
    memcpy(filter->covariance, filter_prior + (1 + KBR_INPUTS) * KBR_ORDER, sizeof(covariance));
    filter->is_blind = 1;
    EACH(i, KBR_OUTPUTS)
        filter->variances[i] = noise ? noise[i] * noise[i] + filter_mismatch[i] : filter_noise[DISTURBANCES + i];
}

/* The first input tells something of the state. */
static void guess_once(${name}_filter *filter, const real *u) {
    if (!filter->is_blind || !is_finite(u, KBR_INPUTS)) return;
    filter->is_blind = 0;
    EACH(j, KBR_ORDER) {
        filter->state.z[j] = filter_prior[j];
        EACH(i, KBR_INPUTS) filter->state.z[j] += u[i] * filter_prior[(1 + i) * KBR_ORDER + j];
    }
}

int ${name}_filter_predict(${name}_filter *filter, const real *u, double dt) {
    covariance P;
    guess_once(filter, u);
    memcpy(P, filter->covariance, sizeof P);
    const int result = move(&filter->state, P, u, dt);
    if (result >= 0) memcpy(filter->covariance, P, sizeof P);
    return result;
}

int ${name}_filter_correct(${name}_filter *filter, const real *u, const real *y) {
    const struct model m = opened(&filter->state);
    real z[KBR_ORDER], estimates[KBR_OUTPUTS], spreads[KBR_OUTPUTS];
    covariance P;
    INPUTS_NOW(&filter->state, u, now);
    guess_once(filter, u);
    memcpy(z, filter->state.z, sizeof z), memcpy(P, filter->covariance, sizeof P);
    correct(&m, filter->variances, filter_noise[DISTURBANCES + KBR_OUTPUTS], z, P, now, y, estimates, spreads);
    if (!is_finite(z, KBR_ORDER)) return -1;
    memcpy(filter->state.z, z, sizeof z), memcpy(filter->covariance, P, sizeof P);
    return 0;
}
