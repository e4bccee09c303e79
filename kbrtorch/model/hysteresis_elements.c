
/* The state of an element of hysteresis, after its input has changed. Both are in units of its width. */
static inline real after_move(real x, real change, real softness) {
    const real sign = change < 0 ? -1 : 1, distance = sign * change, to_knee = 1 - softness - sign * x;
    const real elastic = to_knee < 0 ? 0 : distance < to_knee ? distance : to_knee, reached = sign * x + elastic;
    const real beyond = (elastic - distance) / softness;
    return sign * (beyond < 0 ? reached - (1 - reached) * KBR_MATH(expm1)(beyond) : reached);
}
