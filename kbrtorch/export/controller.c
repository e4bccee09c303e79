
/* ---- This controller ---- */

static const union {
    real flat[$count];
    struct weights named;
} stored = {{
$weights
}};

static const design constants = {
$constants
};

void ${name}_controller_init(${name}_controller *c) { reset(&constants, c); }

int ${name}_controller_step(${name}_controller *c, const real *y, const real *reference, real *u) {
    return control(&stored.named, &constants, c, y, reference, 1, u);
}

int ${name}_controller_step_with_preview(${name}_controller *c, const real *y, const real *references, real *u) {
    return control(&stored.named, &constants, c, y, references, KBR_HORIZON, u);
}
