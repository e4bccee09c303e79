
/* ---- The cost of a plan ----
 * Each quantity costs its weight times its squared distance from its target, and its penalty times its squared
 * distance from its limits. The penalty of a hard limit is so large that only a rounding error is left to clip.
 * The terminal cost is a quadratic form in the last change of the state, the last errors of the outputs, and the
 * moves that have not yet had their whole effect. */

#define TERMINAL (KBR_ORDER + KBR_OUTPUTS + KBR_SLOTS - KBR_MANIPULATED)

/* For each manipulated input: by how many steps its longest lag exceeds KBR_DELAY. */
static const int extra_lags[KBR_MANIPULATED] = {EXTRA_LAGS};

INLINE const real *reference_at(const controller *c, int s) { return c->reference[s < KBR_HORIZON ? s : KBR_HORIZON - 1]; }

INLINE real error_at(const controller *c, int s, int i) {
    return c->values[s][i] - (i < STATE ? reference_at(c, s)[i] : 0);
}

/* How far a quantity lies above its limits after that change, or below them if negative. */
INLINE real excess_at(const controller *c, int s, int i, real change) {
    return change - clipped(change, c->low[i] - c->values[s][i], c->high[i] - c->values[s][i]);
}

/* Adds to x the terminal variables of a plan, or those of a change to it. */
INLINE void add_terminal_variables(quantities *plan, real *x) {
    EACH(i, KBR_ORDER) *x++ += plan[LAST + 1][STATE + i] - plan[LAST][STATE + i];
    EACH(o, KBR_OUTPUTS) *x++ += plan[LAST][OUTPUT + o];
    EACH(j, KBR_MANIPULATED) EACH(lag, extra_lags[j]) *x++ += plan[LAST - lag][MOVE + j];
}

INLINE void terminal_variables(controller *c, real *x) {
    memset(x, 0, TERMINAL * sizeof(real));
    EACH(o, KBR_OUTPUTS) x[KBR_ORDER + o] = -reference_at(c, LAST)[o];
    add_terminal_variables(c->values, x);
}

INLINE real terminal_product(const design *d, const real *left, const real *right) {
    real sum = 0;
    EACH(a, TERMINAL) EACH(b, TERMINAL) sum += left[a] * d->terminal[a][b] * right[b];
    return sum;
}

/* The cost after that share of c->change, as the linearisation predicts it. */
INLINE real cost_after(const design *d, controller *c, const real share) {
    real x[TERMINAL], sums[QUANTITIES] = {0}, sum = 0;
    EACH_PLANNED(s) UNROLLED EACH(i, QUANTITIES) {
        const real change = share ? share * c->change[s][i] : 0;
        const real error = error_at(c, s, i) + change, excess = excess_at(c, s, i, change);
        sums[i] += d->weights[i] * error * error + d->penalties[i] * excess * excess;
    }
    EACH(i, QUANTITIES) sum += sums[i];
    terminal_variables(c, x);
    if (share) add_terminal_variables(c->change, x);
    return sum + terminal_product(d, x, x);
}
