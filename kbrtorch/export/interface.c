
/* ---- This model ---- */

static const union {
    real flat[$count];
    struct weights named;
} stored = {{
$weights
}};

static const real z_rest[KBR_ORDER] = {$z_rest};

/* The header keeps `struct model` as plain numbers. This fails to compile if they are too few. */
typedef char workspace_is_large_enough[sizeof(struct model) <= $workspace * sizeof(real) ? 1 : -1];

static struct model opened(const ${name}_state *state) {
    struct model m;
    memcpy(&m, state->workspace, sizeof m);
    m.weights = &stored.named; /* a saved state may come from another process */
    return m;
}

void ${name}_init(${name}_state *state) {
    struct model m = {0};
    prepare(&m, &stored.named, NULL);
    memcpy(state->workspace, &m, sizeof m);
    memcpy(state->z, z_rest, sizeof z_rest);
}

int ${name}_step(${name}_state *state, const real *u, double dt) {
    struct model m = opened(state);
    real z[KBR_ORDER];
    memcpy(z, state->z, sizeof z);
    if (!advance(&m, z, dt, u, 1)) return -1;
    EACH(i, KBR_ORDER) if (!isfinite(z[i])) return -1;
    memcpy(state->z, z, sizeof z);
    memcpy(state->workspace, &m, sizeof m);
    return outside_region(m.weights, z, u);
}

void ${name}_output(const ${name}_state *state, const real *u, real *y) {
    const struct model m = opened(state);
    output_at(&m, state->z, u, y);
}

void ${name}_derivative(const ${name}_state *state, const real *u, real *z_dot) {
    const struct model m = opened(state);
    real scaled[KBR_INPUTS];
    scaled_input(m.weights, u, 1, 0, scaled);
    field(&m, state->z, scaled, z_dot, NULL);
}
