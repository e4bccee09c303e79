
/* ---- An unscented Kalman filter ----
 * Its sigma points lie one standard deviation out along each axis of the covariance, and the middle one is
 * the estimate. The bend between them adds to the covariance, which keeps a vague start from overconfidence. */

#define POINTS (2 * KBR_ORDER + 1)
#define DISTURBANCES (KBR_ORDER * (2 + KBR_ORDER)) /* the numbers that `predict` takes as `noise` */

typedef real covariance[KBR_ORDER][KBR_ORDER];

INLINE real dot(const real *a, const real *b) {
    real sum = 0;
    EACH(i, KBR_ORDER) sum += a[i] * b[i];
    return sum;
}

/* With L L' = P: z plus each column of L, z minus each, and z itself. */
SINGLE_COPY void sigma_points(const pack *z, covariance P, covariance L, pack points[POINTS][STATE_PACKS]) {
    memset(L, 0, sizeof(covariance));
    EACH(k, POINTS) memcpy(points[k], z, sizeof points[0]);
    EACH(j, KBR_ORDER) {
        const real pivot = P[j][j] - dot(L[j], L[j]);
        if (!(pivot > (sizeof(real) < 8 ? (real)1e-6 : (real)1e-14) * P[j][j])) continue; /* it is known exactly */
        for (int i = KBR_ORDER - 1; i >= j; i--) L[i][j] = (P[i][j] - dot(L[i], L[j])) / KBR_MATH(sqrt)(pivot);
        EACH(i, KBR_ORDER) NUMBERS(points[j])[i] += L[i][j], NUMBERS(points[KBR_ORDER + j])[i] -= L[i][j];
    }
}

#define SLOPE(values, i, j) ((NUMBERS(values[j])[i] - NUMBERS(values[KBR_ORDER + j])[i]) / 2)
#define BEND(values, i, j) (NUMBERS(values[j])[i] + NUMBERS(values[KBR_ORDER + j])[i] - 2 * NUMBERS(values[POINTS - 1])[i])

/* Moves the belief over one interval. `noise` holds each state's variance, then its rate, and then the
 * correlations of their disturbances. */
SINGLE_COPY int predict(struct model *m, const real *noise, pack *z, covariance P, double duration,
                        const real *piece, int terms) {
    pack points[POINTS][STATE_PACKS];
    real half[KBR_ORDER];
    covariance slopes, bends;
    const real *correlation = noise + 2 * KBR_ORDER;
    EACH(i, KBR_ORDER) half[i] = (real)sqrt(-noise[i] * expm1(-2 * noise[KBR_ORDER + i] * duration) / 2);
    EACH_ENTRY P[i][j] += half[i] * half[j] * correlation[i * KBR_ORDER + j];
    sigma_points(z, P, slopes, points);
    EACH(k, POINTS) if (!advance(m, points[k], duration, piece, terms)) return 0;
    memcpy(z, points[POINTS - 1], sizeof points[0]);
    EACH_ENTRY slopes[i][j] = SLOPE(points, i, j), bends[i][j] = BEND(points, i, j);
    EACH_ENTRY P[i][j] = dot(slopes[i], slopes[j]) + dot(bends[i], bends[j]) / 2;
    EACH_ENTRY P[i][j] += half[i] * half[j] * correlation[i * KBR_ORDER + j];
    return 1;
}

/* Adds `excess` to the variance of the output whose slopes are H, along the move that would correct it.
 * The states have unit spread, and never gain more than that. */
INLINE void admit(real excess, const real *H, covariance L, covariance W) {
    real WH[KBR_ORDER], move[KBR_ORDER];
    EACH(i, KBR_ORDER) WH[i] = dot(W[i], H);
    const real known = dot(H, WH);
    if (!(excess > 0 && known > (real)1e-30)) return;
    EACH(i, KBR_ORDER) WH[i] /= known;
    EACH(i, KBR_ORDER) move[i] = dot(L[i], WH);
    if (excess * dot(move, move) > 1) excess = 1 / dot(move, move);
    EACH_ENTRY W[i][j] += excess * WH[i] * WH[j];
}

/* Takes in the outputs y, but for any that are NaN, one at a time. Gives their estimates and variances.
 * It works on w, where the state is z + L w, and w has the covariance W.
 * The variance that was expected of a surprise is raised to `alertness` times its square, if it was less. */
SINGLE_COPY void correct(const struct model *m, const real *variances, real alertness, pack *z, covariance P,
                         const real *u, const real *y, pack *estimates, real *spreads) {
    pack points[POINTS][STATE_PACKS], seen[POINTS][OUTPUT_PACKS];
    real H[KBR_OUTPUTS][KBR_ORDER], bends[KBR_ORDER], w[KBR_ORDER] = {0}, WH[KBR_ORDER], gain[KBR_ORDER];
    covariance L, W, LW;
    sigma_points(z, P, L, points);
    EACH(k, POINTS) output_at(m, points[k], u, seen[k]);
    EACH_ENTRY W[i][j] = i == j;
    EACH(o, KBR_OUTPUTS) {
        EACH(j, KBR_ORDER) H[o][j] = SLOPE(seen, o, j), bends[j] = BEND(seen, o, j);
        spreads[o] = dot(bends, bends) / 2;
        if (y[o] != y[o]) continue;
        EACH(i, KBR_ORDER) WH[i] = dot(W[i], H[o]);
        const real blur = variances[o] + spreads[o], surprise = y[o] - NUMBERS(seen[POINTS - 1])[o] - dot(H[o], w);
        admit(alertness * surprise * surprise - dot(H[o], WH) - blur, H[o], L, W);
        EACH(i, KBR_ORDER) WH[i] = dot(W[i], H[o]);
        EACH(i, KBR_ORDER) gain[i] = WH[i] / (dot(H[o], WH) + blur), w[i] += gain[i] * surprise;
        /* Joseph's form, which stays positive in spite of rounding. */
        EACH_ENTRY W[i][j] -= gain[i] * WH[j];
        EACH(i, KBR_ORDER) WH[i] = dot(W[i], H[o]);
        EACH_ENTRY W[i][j] += (blur * gain[i] - WH[i]) * gain[j];
    }
    EACH(i, KBR_ORDER) NUMBERS(z)[i] += dot(L[i], w);
    EACH_ENTRY LW[i][j] = dot(L[i], W[j]);
    EACH(i, KBR_ORDER) EACH(j, i + 1) P[i][j] = P[j][i] = dot(LW[i], L[j]);
    output_at(m, z, u, estimates);
    EACH(o, KBR_OUTPUTS) EACH(i, KBR_ORDER) spreads[o] += H[o][i] * dot(W[i], H[o]);
}
