
/* ---- An extended Kalman filter, with Jacobians by differences ---- */

#define DIFFERENCE (sizeof(real) < 8 ? (real)2e-3 : (real)1e-6)

typedef real covariance[KBR_ORDER][KBR_ORDER];

/* A copy of z, with state j moved a little, if there is one. Returns how far. */
INLINE real moved_copy(const pack *z, int j, pack *copy) {
    memcpy(copy, z, STATE_PACKS * sizeof(pack));
    if (j == KBR_ORDER) return 0;
    NUMBERS(copy)[j] += DIFFERENCE * (1 + KBR_MATH(fabs)(NUMBERS(z)[j]));
    return NUMBERS(copy)[j] - NUMBERS(z)[j];
}

/* Moves the belief over one interval. `noise` holds each state's variance, and then its rate. */
SINGLE_COPY int predict(struct model *m, const real *noise, pack *z, covariance P, double duration,
                        const real *piece, int terms) {
    pack ends[KBR_ORDER + 1][STATE_PACKS];
    real moves[KBR_ORDER + 1], half[KBR_ORDER];
    covariance F, FP = {{0}};
    EACH(j, KBR_ORDER + 1) {
        moves[j] = moved_copy(z, j, ends[j]);
        if (!advance(m, ends[j], duration, piece, terms)) return 0;
    }
    memcpy(z, ends[KBR_ORDER], sizeof ends[0]);
    EACH(i, KBR_ORDER) P[i][i] += half[i] = (real)(-noise[i] * expm1(-2 * noise[KBR_ORDER + i] * duration) / 2);
    EACH_ENTRY F[i][j] = (NUMBERS(ends[j])[i] - NUMBERS(z)[i]) / moves[j];
    EACH_ENTRY EACH(k, KBR_ORDER) FP[i][k] += F[i][j] * P[j][k];
    EACH(i, KBR_ORDER) EACH(j, i + 1) {
        real sum = i == j ? half[i] : 0;
        EACH(k, KBR_ORDER) sum += FP[i][k] * F[j][k];
        P[i][j] = P[j][i] = sum;
    }
    return 1;
}

INLINE real dot(const real *a, const real *b) {
    real sum = 0;
    EACH(i, KBR_ORDER) sum += a[i] * b[i];
    return sum;
}

/* Takes in the outputs y, but for any that are NaN, one at a time. Gives their estimates and variances. */
SINGLE_COPY void correct(const struct model *m, const real *variances, pack *z, covariance P, const real *u,
                         const real *y, pack *estimates, real *spreads) {
    pack point[STATE_PACKS], seen[KBR_ORDER + 1][OUTPUT_PACKS];
    real moves[KBR_ORDER + 1], H[KBR_OUTPUTS][KBR_ORDER], shift[KBR_ORDER] = {0}, PH[KBR_ORDER], gain[KBR_ORDER];
    EACH(j, KBR_ORDER + 1) moves[j] = moved_copy(z, j, point), output_at(m, point, u, seen[j]);
    EACH(o, KBR_OUTPUTS) {
        const real expected = NUMBERS(seen[KBR_ORDER])[o];
        EACH(j, KBR_ORDER) H[o][j] = (NUMBERS(seen[j])[o] - expected) / moves[j];
        if (y[o] != y[o]) continue;
        EACH(i, KBR_ORDER) PH[i] = dot(P[i], H[o]);
        const real total = dot(H[o], PH) + variances[o], surprise = y[o] - expected - dot(H[o], shift);
        EACH(i, KBR_ORDER) gain[i] = PH[i] / total, shift[i] += gain[i] * surprise;
        /* Joseph's form, which stays positive in spite of rounding. */
        EACH_ENTRY P[i][j] -= gain[i] * PH[j];
        EACH(i, KBR_ORDER) PH[i] = dot(P[i], H[o]);
        EACH_ENTRY P[i][j] += (variances[o] * gain[i] - PH[i]) * gain[j];
    }
    EACH(i, KBR_ORDER) NUMBERS(z)[i] += shift[i];
    output_at(m, z, u, estimates);
    EACH(o, KBR_OUTPUTS) {
        spreads[o] = 0;
        EACH(i, KBR_ORDER) spreads[o] += H[o][i] * dot(P[i], H[o]);
    }
}
