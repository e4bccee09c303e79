
/* ---- Exact derivatives along one direction, for a build with one lane ---- */

/* The change in an expansion of `width` values under dz and du. `terms` and `d` have room for its terms. */
SINGLE_COPY void tangent(const struct expansion e, const struct weights *w, int width, const real *z,
                         const real *u, const real *dz, const real *du, real *terms, real *d, real *out) {
    const int centres = e.sizes[CENTRE_PACKS], directions = e.sizes[DIRECTION_PACKS], *pairs = e.sizes + PAIRS;
    real squares[LEAVES];
    find_terms(e, w, z, u, 0, terms, 0, NULL);
    d[0] = 0;
    EACH(i, KBR_ORDER) d[1 + i] = terms[1 + i] == z[i] ? dz[i] : 0;
    EACH(i, KBR_INPUTS) d[1 + KBR_ORDER + i] = terms[1 + KBR_ORDER + i] == u[i] ? du[i] : 0;
    EACH(k, e.sizes[MONOMIALS]) {
        const int first = pairs[2 * k], second = pairs[2 * k + 1];
        d[AFFINE + k] = d[first] * terms[second] + terms[first] * d[second];
    }
    shared_squares(e, terms, squares);
    EACH(c, centres) {
        const real kernel = terms[e.sections + c];
        real a[LEAVES] = {0}, change = 0;
        leaves_at(e, c, terms, squares, a);
        const real of_field[] = {FIELD_SLOPES(a, kernel)}, of_output[] = {OUTPUT_SLOPES(a, kernel)};
        EACH(leaf, e.leaves) EACH(i, AFFINE) {
            const real slope = e.centres[(c * e.leaves + leaf) * AFFINE + i] + 2 * e.curvature[leaf * AFFINE + i] * terms[i];
            change += (e.is_field ? of_field : of_output)[leaf] * slope * d[i];
        }
        d[e.sections + c] = change;
        EACH(i, e.sizes[COPIES] - 1)
            d[e.sections + (1 + i) * centres + c] = change * terms[1 + KBR_ORDER + i] + kernel * d[1 + KBR_ORDER + i];
    }
    EACH(k, directions) {
        const real length = terms[e.ridges + k] + 1;
        real change = 0;
        EACH(i, AFFINE) change += e.directions[k * AFFINE + i] * d[i];
        d[e.ridges + k] = terms[e.ridges + directions + k] * change;
        d[e.ridges + directions + k] = change / (length * length * length);
    }
    EACH(s, width) {
        out[s] = 0;
        EACH(k, e.packs) out[s] += e.coefficients[k * width + s] * d[k];
        EACH(i, KBR_ORDER) out[s] += e.beyond[i * width + s] * (dz[i] - d[1 + i]);
        EACH(i, KBR_INPUTS) out[s] += e.beyond[(KBR_ORDER + i) * width + s] * (du[i] - d[1 + KBR_ORDER + i]);
    }
}

/* The changes in y and in the rates, in the user's units. */
SINGLE_COPY void directional(const struct model *m, const real *z, const real *input, const real *dz,
                             const real *d_input, real *dy, real *d_rates) {
    real u[KBR_INPUTS], du[KBR_INPUTS], y[KBR_OUTPUTS], terms[2][LARGER(FIELD_TERM_PACKS, OUTPUT_TERM_PACKS)];
    scaled_input(m->weights, input, 1, 0, u);
    EACH(i, KBR_INPUTS) du[i] = d_input[i] * m->weights->u_gain[i];
    tangent(field_of(m), m->weights, KBR_ORDER, z, u, dz, du, terms[0], terms[1], d_rates);
    tangent(output_of(m), m->weights, KBR_OUTPUTS, z, u, dz, du, terms[0], terms[1], dy);
    scaled_output(m, z, u, y, NULL);
    EACH(o, KBR_OUTPUTS) dy[o] *= m->weights->y_scale[o] * clip_scaled_output(m->weights, o, y + o);
}
