
/* ---- The best change of a linearised plan, with given limits active, by a Riccati recursion ----
 * Its variables x are the change of the state, and for each manipulated input a ring of slots, which holds the
 * changes of the latest values. A cost to go x'Px + 2 p'x is stored as the rows of P, and then p. */

#define VARIABLES (KBR_ORDER + KBR_SLOTS)
typedef real cost_to_go[VARIABLES + 1][VARIABLES];

/* Unrolled, the loops from here on would take a minute to compile, or fill a microcontroller's flash. */
#if VARIABLES > 8 || KBR_LANES == 1
#undef UNROLLED
#define UNROLLED
#endif

static const int first_slots[KBR_MANIPULATED] = {FIRST_SLOTS};
static const int source_inputs[KBR_SOURCES] = {SOURCE_INPUTS}, source_lags[KBR_SOURCES] = {SOURCE_LAGS};

/* The place in x of the manipulated input j of row s - lag. */
INLINE int slot(int j, int s, int lag) {
    const int size = extra_lags[j] + 1;
    return KBR_ORDER + first_slots[j] + (s + size - lag) % size;
}

/* The place in x of a column of the Jacobian of interval s. */
INLINE int place_of(int column, int s) {
    const int source = column - KBR_ORDER;
    return source < 0 ? column : slot(source_inputs[source], s, source_lags[source]);
}

/* The cost of changing a quantity by x is curvature x^2 + 2 slope x, while its side stays the same. */
struct parabola {
    real curvature, slope;
};

INLINE struct parabola parabola_at(const design *d, const controller *c, int s, int i) {
    const int side = c->sides[s][i];
    struct parabola cost = {d->weights[i], d->weights[i] * error_at(c, s, i)};
    if (side) {
        cost.curvature += d->penalties[i];
        cost.slope += d->penalties[i] * (c->values[s][i] - (side < 0 ? c->low[i] : c->high[i]));
    }
    return cost;
}

/* Adds to `sum` that multiple of the derivative of the terminal variable a by x. */
INLINE void add_terminal_row(const controller *c, int a, real factor, real *sum) {
    if (a < KBR_ORDER + KBR_OUTPUTS) {
        EACH(column, COLUMNS) sum[place_of(column, LAST)] += factor * c->jacobians[LAST][a][column];
        if (a < KBR_ORDER) sum[a] -= factor;
        return;
    }
    int j = 0, lag = a - KBR_ORDER - KBR_OUTPUTS;
    while (j < KBR_MANIPULATED - 1 && lag >= extra_lags[j]) lag -= extra_lags[j++];
    sum[slot(j, LAST, lag)] += factor, sum[slot(j, LAST, lag + 1)] -= factor;
}

static void terminal_cost_to_go(const design *d, controller *c, cost_to_go P) {
    real x[TERMINAL];
    terminal_variables(c, x);
    memset(P, 0, sizeof(cost_to_go));
    EACH(a, TERMINAL) {
        real own[VARIABLES] = {0}, weighted[VARIABLES] = {0};
        add_terminal_row(c, a, 1, own);
        EACH(b, TERMINAL) add_terminal_row(c, b, d->terminal[a][b], weighted);
        EACH(i, VARIABLES) EACH(k, VARIABLES) P[i][k] += own[i] * weighted[k];
        EACH(k, VARIABLES) P[VARIABLES][k] += x[a] * weighted[k];
    }
}

/* Writes the cost to go from the end of interval s in the variables of its beginning. */
INLINE void substitute_dynamics(const controller *c, int s, cost_to_go P) {
    real of_states[KBR_ORDER][VARIABLES];
    UNROLLED EACH(i, KBR_ORDER) UNROLLED EACH(k, VARIABLES) P[VARIABLES][k] += c->defects[s][i] * P[i][k];
    UNROLLED EACH(r, VARIABLES + 1) {
        real sum[COLUMNS] = {0};
        UNROLLED EACH(i, KBR_ORDER) UNROLLED EACH(column, COLUMNS) sum[column] += P[r][i] * c->jacobians[s][i][column];
        UNROLLED EACH(i, KBR_ORDER) P[r][i] = 0;
        UNROLLED EACH(column, COLUMNS) P[r][place_of(column, s)] += sum[column];
    }
    memcpy(of_states, P, sizeof of_states), memset(P, 0, sizeof of_states);
    UNROLLED EACH(column, COLUMNS) UNROLLED EACH(i, KBR_ORDER) UNROLLED EACH(k, VARIABLES)
        P[place_of(column, s)][k] += c->jacobians[s][i][column] * of_states[i][k];
    /* Rounding makes P unsymmetric, and an unstable model would amplify that. */
    UNROLLED EACH(i, VARIABLES) UNROLLED EACH(k, i) P[i][k] = P[k][i];
}

/* Adds the costs of row s, but for those of its moves. */
INLINE void add_costs(const design *d, const controller *c, int s, cost_to_go P) {
    EACH(o, KBR_OUTPUTS) {
        const struct parabola cost = parabola_at(d, c, s, OUTPUT + o);
        const real *by = c->jacobians[s][KBR_ORDER + o];
        if (!cost.curvature) continue;
        UNROLLED EACH(a, COLUMNS) {
            UNROLLED EACH(b, COLUMNS) P[place_of(a, s)][place_of(b, s)] += cost.curvature * by[a] * by[b];
            P[VARIABLES][place_of(a, s)] += cost.slope * by[a];
        }
    }
    UNROLLED EACH(i, KBR_ORDER + KBR_MANIPULATED) {
        const struct parabola cost = parabola_at(d, c, s, STATE + i);
        const int at = i < KBR_ORDER ? i : slot(i - KBR_ORDER, s, 0);
        P[at][at] += cost.curvature, P[VARIABLES][at] += cost.slope;
    }
}

/* Minimises over the manipulated input j of row s. Its value in the row before takes over its slot, in the cost to
 * go and in the gain. The formulas subtract no two terms that hold the same penalty, and so lose no digits to it. */
INLINE void eliminate_input(const design *d, controller *c, int s, int j, cost_to_go P) {
    const int own = slot(j, s, 0), earlier = slot(j, s, 1);
    const struct parabola move = parabola_at(d, c, s, MOVE + j);
    const real curvature = LARGER(P[own][own], 0) + d->damping, slope = P[VARIABLES][own];
    const real inverse = 1 / (curvature + move.curvature);
    real coupling[VARIABLES + 1], gain[VARIABLES + 1];
    UNROLLED EACH(k, VARIABLES) coupling[k] = P[own][k];
    coupling[own] = -move.curvature, coupling[VARIABLES] = slope + move.slope;
    UNROLLED EACH(k, VARIABLES + 1) c->gains[s - KBR_DELAY][j][k] = gain[k] = -inverse * coupling[k];
    UNROLLED EACH(i, VARIABLES + 1) UNROLLED EACH(k, VARIABLES) P[i][k] += gain[i] * coupling[k];
    UNROLLED EACH(k, VARIABLES) P[own][k] = P[k][own] = gain[own] * coupling[k];
    P[own][own] = gain[own] * curvature;
    P[VARIABLES][own] = gain[own] * slope - inverse * curvature * move.slope;
    if (own == earlier) return;
    EACH(k, VARIABLES) P[earlier][k] += P[own][k], P[own][k] = 0;
    EACH(i, VARIABLES + 1) P[i][earlier] += P[i][own], P[i][own] = 0;
}

static void sweep_back(const design *d, controller *c, cost_to_go terminal) {
    cost_to_go P;
    memcpy(P, terminal, sizeof P);
    for (int s = LAST; s >= KBR_DELAY; s--) {
        if (s < LAST) substitute_dynamics(c, s, P);
        add_costs(d, c, s, P);
        UNROLLED EACH(j, KBR_MANIPULATED) eliminate_input(d, c, s, j, P);
    }
}

/* Follows the gains through the linearised model, and leaves the change in c->trial. */
static void sweep_forward(controller *c) {
    real x[VARIABLES] = {0}, results[KBR_ORDER + KBR_OUTPUTS];
    EACH(s, INTERVALS) {
        if (s >= KBR_DELAY) UNROLLED for (int j = KBR_MANIPULATED - 1; j >= 0; j--) {
            const real *gain = c->gains[s - KBR_DELAY][j], before = x[slot(j, s, 0)] = x[slot(j, s, 1)];
            real input = gain[VARIABLES];
            UNROLLED EACH(k, VARIABLES) input += gain[k] * x[k];
            c->trial[s][INPUT + j] = x[slot(j, s, 0)] = input, c->trial[s][MOVE + j] = input - before;
        }
        UNROLLED EACH(r, KBR_ORDER + KBR_OUTPUTS) {
            results[r] = r < KBR_ORDER ? c->defects[s][r] : 0;
            UNROLLED EACH(column, COLUMNS) results[r] += c->jacobians[s][r][column] * x[place_of(column, s)];
        }
        UNROLLED EACH(o, KBR_OUTPUTS) c->trial[s][OUTPUT + o] = results[KBR_ORDER + o];
        UNROLLED EACH(i, KBR_ORDER) c->trial[s + 1][STATE + i] = x[i] = results[i];
    }
}
