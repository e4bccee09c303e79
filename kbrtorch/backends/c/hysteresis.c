
/* ---- Hysteresis of the inputs ----
 * The model's core gets u less a weighted sum of the elements' states. A memory holds those states in units of their
 * widths, and then the last inputs. */

static const struct {
    int input;
    real width, softness, weight;
} elements[KBR_ELEMENTS + 1] = {HYSTERESIS_ELEMENTS{0, 0, 0, 0}};

/* With no last input, the memory stays empty until the first. */
INLINE void clear_memory(real *memory, const real *last) {
    EACH(e, KBR_ELEMENTS) memory[e] = 0;
    EACH(i, KBR_INPUTS) memory[KBR_ELEMENTS + i] = last ? last[i] : (real)NAN;
}

INLINE real element_after(const real *memory, int e, real u) {
    const real change = (u - memory[KBR_ELEMENTS + elements[e].input]) / elements[e].width;
    return change == change ? after_move(memory[e], change, elements[e].softness) : memory[e];
}

/* What the core would get if input i went to u. */
INLINE real through_hysteresis(const real *memory, int i, real u) {
    real v = u;
    EACH(e, KBR_ELEMENTS) if (elements[e].input == i) v -= elements[e].weight * elements[e].width * element_after(memory, e, u);
    return v;
}

INLINE void move_memory(real *memory, int i, real u) {
    EACH(e, KBR_ELEMENTS) if (elements[e].input == i) memory[e] = element_after(memory, e, u);
    memory[KBR_ELEMENTS + i] = u;
}

/* The farthest that the core's input i can be from the user's, which is 0 without hysteresis. */
INLINE real widest_lag(int i) {
    real sum = 0;
    EACH(e, KBR_ELEMENTS) if (elements[e].input == i) sum += KBR_MATH(fabs)(elements[e].weight) * elements[e].width;
    return sum;
}

/* The input i that gives the core v, by bisection. For a change within the tolerance it stays, since even the least
 * would take it across a backlash. */
INLINE real input_for(const real *memory, int i, real v, real tolerance) {
    real near = memory[KBR_ELEMENTS + i];
    if (!widest_lag(i) || near != near) return v;
    const real change = v - through_hysteresis(memory, i, near);
    if (KBR_MATH(fabs)(change) <= tolerance) return near;
    real far = v + (change > 0 ? widest_lag(i) : -widest_lag(i));
    EACH(halving, KBR_SINGLE ? 24 : 48) {
        const real middle = (near + far) / 2;
        if ((through_hysteresis(memory, i, middle) < v) == (change > 0)) near = middle;
        else far = middle;
    }
    return far;
}
