
/* ---- Optimising a plan ----
 * Gauss-Newton iterations each solve a quadratic program. That is convex and piecewise quadratic, so Newton's
 * method solves it in a few passes, each with the limits that the pass before it left active. */

#define ROUNDING ((real)(KBR_SINGLE ? 1e-6 : 1e-14))
#define FULL_PASSES 6 /* These change many limits at once, but may cycle. Later ones always lower the cost. */
#define MOST_PASSES (FULL_PASSES + 4 * KBR_HORIZON * KBR_MANIPULATED)
#define MOST_BISECTIONS 40
#define EACH_ENTRY_OF_PLAN EACH(s, INTERVALS + 1) EACH(i, QUANTITIES)

enum outcome { CONVERGED, UNFINISHED, DIVERGED };

INLINE real magnitude(real x) { return KBR_MATH(fabs)(x); }

/* The share of the way from c->change to c->trial at which the cost is least, by a safeguarded Newton method. */
static real best_share(const design *d, controller *c) {
    real start[TERMINAL], end[TERMINAL], low = 0, high = 1, share = 1;
    terminal_variables(c, start), memcpy(end, start, sizeof end);
    add_terminal_variables(c->change, start), add_terminal_variables(c->trial, end);
    EACH(a, TERMINAL) end[a] -= start[a];
    const struct parabola terminal = {terminal_product(d, end, end), terminal_product(d, start, end)};
    EACH(bisection, MOST_BISECTIONS) {
        real curvature = terminal.curvature, slope = terminal.slope + share * terminal.curvature;
        EACH_PLANNED(s) EACH(i, QUANTITIES) {
            const real way = c->trial[s][i] - c->change[s][i], change = c->change[s][i] + share * way;
            const real excess = excess_at(c, s, i, change);
            slope += way * (d->weights[i] * (error_at(c, s, i) + change) + d->penalties[i] * excess);
            curvature += way * way * (d->weights[i] + (excess ? d->penalties[i] : 0));
        }
        if (slope > 0) high = share;
        else low = share;
        const real next = share - slope / curvature;
        if (low == 1 || !(magnitude(next - share) > 10 * ROUNDING * share)) return share;
        share = next > low && next < high ? next : (low + high) / 2;
    }
    return high;
}

/* Marks the limits that c->change exceeds. Returns whether they are the same as before. */
static int update_sides(controller *c) {
    int differences = 0;
    EACH_PLANNED(s) UNROLLED EACH(i, QUANTITIES) {
        const real excess = excess_at(c, s, i, c->change[s][i]);
        const signed char side = (signed char)((excess > 0) - (excess < 0));
        differences |= side ^ c->sides[s][i], c->sides[s][i] = side;
    }
    return !differences;
}

/* Finds c->change, and returns whether it is the best one. It counts down the `passes`. */
static int solve_quadratic_program(const design *d, controller *c, real tolerance, int *passes) {
    cost_to_go terminal;
    terminal_cost_to_go(d, c, terminal);
    for (int pass = 0; pass < MOST_PASSES && *passes > 0; pass++) {
        sweep_back(d, c, terminal), sweep_forward(c), --*passes;
        const real share = pass < FULL_PASSES ? 1 : best_share(d, c);
        int is_near = pass > 0;
        if (pass) EACH_ENTRY_OF_PLAN is_near &= magnitude(c->trial[s][i] - c->change[s][i]) < tolerance;
        if (share == 1) memcpy(c->change, c->trial, sizeof c->change);
        else EACH_ENTRY_OF_PLAN c->change[s][i] += share * (c->trial[s][i] - c->change[s][i]);
        if ((update_sides(c) && share > (real)0.99) || is_near) return 1;
    }
    return 0;
}

INLINE void move_plan(controller *c, real share) { EACH_ENTRY_OF_PLAN c->values[s][i] += share * c->change[s][i]; }

/* The largest change of a state or an input, which is NaN if any is. */
static real size_of_change(const controller *c) {
    real largest[QUANTITIES] = {0}, poison[QUANTITIES] = {0}, size = 0;
    EACH_ENTRY_OF_PLAN largest[i] = LARGER(magnitude(c->change[s][i]), largest[i]), poison[i] += 0 * c->change[s][i];
    for (int i = STATE; i < MOVE; i++) size = LARGER(largest[i], size);
    EACH(i, QUANTITIES) size += poison[i];
    return size;
}

static real sum_of_defects(const controller *c) {
    real sum = 0;
    EACH(s, INTERVALS) EACH(i, KBR_ORDER) sum += magnitude(c->defects[s][i]);
    return sum;
}

/* Improves the plan until a step changes it by less than the tolerance. A step must lower the merit, which is the
 * cost plus a price on the defects. If it does not, it is shortened, and that counts as an iteration. */
static enum outcome optimise(struct model *parts, const design *d, controller *c, const real tolerance,
                             int most_iterations, int passes) {
    real price = 0, share = 1, merit = 0, promise = 0, size = 0;
    for (c->iterations = 1;; c->iterations++) {
        linearise(parts, d, c);
        const real cost = cost_after(d, c, 0), defects = sum_of_defects(c);
        const real gain = merit - (cost + price * defects), noise = ROUNDING * (merit + price);
        if (c->iterations > 1 && !(gain + noise >= share * promise / 4)) {
            const real best = share * share * promise / (2 * share * promise - gain); /* of a parabola */
            const real shorter = best > share / 10 ? clipped(best, 0, share * (real)0.7) : share / 10;
            move_plan(c, shorter - share), share = shorter;
            if (share * size < tolerance / 100) return size < 100 * tolerance ? CONVERGED : UNFINISHED;
        } else {
            const int is_solved = solve_quadratic_program(d, c, 1000 * ROUNDING, &passes);
            if (!isfinite(cost + (size = size_of_change(c)))) return DIVERGED;
            if (is_solved && size < tolerance) return move_plan(c, 1), CONVERGED;
            const real rise = cost_after(d, c, 1) - cost;
            if (defects > 0) price = LARGER(price / 2, 2 * rise / defects);
            merit = cost + price * defects, promise = price * defects - rise;
            move_plan(c, share = clipped(2 * share, 0, 1));
        }
        if (c->iterations >= most_iterations || passes <= 0) return UNFINISHED;
    }
}

/* A first guess, in which the state and the inputs stay as they are. */
static void hold_everything(const design *d, controller *c, const real *z) {
    memset(c->values, 0, sizeof c->values), memset(c->sides, 0, sizeof c->sides);
    memset(c->trial, 0, sizeof c->trial);
    EACH(s, INTERVALS + 1) memcpy(c->values[s] + STATE, z, KBR_ORDER * sizeof(real));
    EACH_PLANNED(s) EACH(j, KBR_MANIPULATED)
        c->values[s][INPUT + j] = clipped(c->inputs[KBR_PAST - 1][manipulated[j]], d->low[INPUT + j], d->high[INPUT + j]);
}

/* The limits of the states are widened to take in z. Outside the trained region a plan then pays only for going
 * further out, which slows the way to a set point there, and leaves no offset. */
static void begin_at(const design *d, controller *c, const real *z) {
    memcpy(c->low, d->low, sizeof c->low), memcpy(c->high, d->high, sizeof c->high);
    EACH(i, KBR_ORDER) {
        c->values[0][STATE + i] = z[i];
        if (z[i] < c->low[STATE + i]) c->low[STATE + i] = z[i];
        if (z[i] > c->high[STATE + i]) c->high[STATE + i] = z[i];
    }
}

/* The model, once for each part of an interval. Each has its own tableau, which is kept in the controller. */
static void open_parts(const struct weights *weights, controller *c, struct model *parts) {
    EACH(part, KBR_PARTS) parts[part] = (struct model){weights, {NULL, NULL}, c->steps[part], (void *)c->tableaus[part]};
}
