
/* ---- An unscented Kalman filter ----
 * Its sigma points lie one standard deviation out along each axis of the covariance, and the middle one is
 * the estimate. The curvature between them adds to the covariance, which keeps a vague start from overconfidence.
 * It estimates z, and then KBR_UNKNOWN of the inputs, scaled. The `places` say which. */

#ifndef KBR_UNKNOWN
#define KBR_UNKNOWN 0
#endif

#define ESTIMATED (KBR_ORDER + KBR_UNKNOWN)
#define REMEMBERED (ESTIMATED + 2 * KBR_UNKNOWN) /* the estimates, and then the `trends` */
#define POINTS (2 * ESTIMATED + 1)
#define DISTURBANCES (ESTIMATED * (2 + ESTIMATED)) /* the numbers that `predict` takes as `noise` */
#define MOST_HALVINGS 4
#define EACH_PAIR EACH(i, ESTIMATED) EACH(j, ESTIMATED)

typedef real covariance[ESTIMATED][ESTIMATED];

INLINE real dot(const real *a, const real *b) {
    real sum = 0;
    EACH(i, ESTIMATED) sum += a[i] * b[i];
    return sum;
}

/* With L L' = P: x plus each column of L, x minus each, and x itself. */
SINGLE_COPY void sigma_points(const real *x, covariance P, covariance L, real points[POINTS][ESTIMATED]) {
    memset(L, 0, sizeof(covariance));
    EACH(k, POINTS) memcpy(points[k], x, sizeof points[0]);
    EACH(j, ESTIMATED) {
        const real pivot = P[j][j] - dot(L[j], L[j]);
        if (!(pivot > (sizeof(real) < 8 ? (real)1e-6 : (real)1e-14) * P[j][j])) continue; /* it is known exactly */
        for (int i = ESTIMATED - 1; i >= j; i--) L[i][j] = (P[i][j] - dot(L[i], L[j])) / KBR_MATH(sqrt)(pivot);
        EACH(i, ESTIMATED) points[j][i] += L[i][j], points[ESTIMATED + j][i] -= L[i][j];
    }
}

#define SLOPE(values, i, j) ((values[j][i] - values[ESTIMATED + j][i]) / 2)
#define CURVATURE(values, i, j) (values[j][i] + values[ESTIMATED + j][i] - 2 * values[POINTS - 1][i])
#define EACH_IN_HAND(first, count) EACH(lane, (count) - (first) < RUNS_IN_HAND ? (count) - (first) : RUNS_IN_HAND)

/* The states that the `count` points x hold, and the input `given` with the unknown ones that they hold. It takes
 * as many points as there are runs in hand. */
INLINE void unfold(const struct model *m, const int *places, const real *x, int count, const real *given, int terms,
                   pack *z, number *piece) {
    memset(z, 0, STATE_PACKS * sizeof(pack));
    EACH(i, terms * KBR_INPUTS) piece[i] = given[i] - zero;
    EACH(k, KBR_UNKNOWN) EACH(d, terms) piece[d * KBR_INPUTS + places[k]] = zero;
    EACH(lane, RUNS_IN_HAND) {
        const real *point = x + (lane < count ? lane : count - 1) * ESTIMATED;
        EACH(i, KBR_ORDER) LANE(NUMBERS(z)[i]) = point[i];
        EACH(k, KBR_UNKNOWN) {
            const int i = places[k];
            LANE(piece[i]) = REALS(m->weights->u_shift)[i] + point[KBR_ORDER + k] / REALS(m->weights->u_gain)[i];
        }
    }
}

SINGLE_COPY void outputs_of_points(const struct model *m, const int *places, const real *x, int count,
                                   const real *given, real *outputs) {
    for (int first = 0; first < count; first += RUNS_IN_HAND) {
        pack z[STATE_PACKS], y[OUTPUT_PACKS];
        number u[LARGER(KBR_INPUTS, 1)];
        unfold(m, places, x + first * ESTIMATED, count - first, given, 1, z, u);
        output_at(m, z, u, y);
        EACH_IN_HAND(first, count) EACH(o, KBR_OUTPUTS) outputs[(first + lane) * KBR_OUTPUTS + o] = LANE(NUMBERS(y)[o]);
    }
}

/* Moves the belief over one interval. `noise` holds the variance of each estimate, then its rate, and then the
 * correlations of their disturbances. */
SINGLE_COPY int predict(struct model *m, const int *places, const real *noise, real *x, covariance P,
                        double duration, const real *given, int terms) {
    real points[POINTS][ESTIMATED], half[ESTIMATED];
    number piece[4 * LARGER(KBR_INPUTS, 1)];
    pack z[STATE_PACKS];
    covariance slopes, curvatures;
    const real *correlation = noise + 2 * ESTIMATED;
    EACH(i, ESTIMATED) half[i] = (real)sqrt(-noise[i] * expm1(-2 * noise[ESTIMATED + i] * duration) / 2);
    EACH_PAIR P[i][j] += half[i] * half[j] * correlation[i * ESTIMATED + j];
    sigma_points(x, P, slopes, points);
    ROLLED for (int first = 0; first < POINTS; first += RUNS_IN_HAND) {
        unfold(m, places, (real *)points + first * ESTIMATED, POINTS - first, given, terms, z, piece);
        if (!advance(m, z, duration, piece, terms)) return 0;
        EACH_IN_HAND(first, POINTS) EACH(i, KBR_ORDER) points[first + lane][i] = LANE(NUMBERS(z)[i]);
    }
    memcpy(x, points[POINTS - 1], sizeof points[0]);
    EACH_PAIR slopes[i][j] = SLOPE(points, i, j), curvatures[i][j] = CURVATURE(points, i, j);
    EACH_PAIR P[i][j] = dot(slopes[i], slopes[j]) + dot(curvatures[i], curvatures[j]) / 2;
    EACH_PAIR P[i][j] += half[i] * half[j] * correlation[i * ESTIMATED + j];
    return 1;
}

/* Adds `excess` to the variance of the output whose slopes are H, along the move that would correct it.
 * The states have unit spread, and never gain more than that. */
INLINE void admit(real excess, const real *H, covariance L, covariance W) {
    real WH[ESTIMATED], move[ESTIMATED];
    EACH(i, ESTIMATED) WH[i] = dot(W[i], H);
    const real known = dot(H, WH);
    if (!(excess > 0 && known > (real)1e-30)) return;
    EACH(i, ESTIMATED) WH[i] /= known;
    EACH(i, ESTIMATED) move[i] = dot(L[i], WH);
    if (excess * dot(move, move) > 1) excess = 1 / dot(move, move);
    EACH_PAIR W[i][j] += excess * WH[i] * WH[j];
}

/* Corrections that keep one sign show that an unknown input has changed, and its variance is raised by the step
 * that would explain them. `trends` holds their fading sum, and the variance that chance would give that.
 * After the alertness, `tuning` holds the fading, the squared score that counts as a change, the share of the
 * step, and then each input's limits. */
INLINE void follow_trend(const real *tuning, real move, real before, real *variance, real *trends) {
    if (!(before > 0)) return;
    const real memory = tuning[1], known = LARGER(before - *variance, 0) / (before * before);
    trends[0] = memory * trends[0] + move / before, trends[1] = memory * memory * trends[1] + known;
    if (!(trends[0] * trends[0] > tuning[2] * trends[1] && trends[1] > 0)) return;
    const real step = tuning[3] * trends[0] / trends[1];
    *variance = LARGER(*variance, step * step < 1 ? step * step : 1), trends[0] = trends[1] = 0;
}

/* Sets the estimates that are typical under the inputs u. `guess` has a row for 1, and one for each input. */
INLINE void guess_estimates(const real *guess, const real *u, real *x) {
    EACH(j, ESTIMATED) {
        x[j] = guess[j];
        EACH(i, KBR_INPUTS) x[j] += u[i] * guess[(1 + i) * ESTIMATED + j];
    }
}

/* For the reading y of a positive output: its logarithm, and the variance of that if the sensor has this `noise`.
 * A reading within the noise of zero says only that the output is that small. */
INLINE real logarithm_of_reading(real y, real noise, real *variance) {
    const real level = LARGER(noise, y);
    *variance = level > 0 ? noise * noise / (level * level) : 0;
    return level > 0 ? KBR_MATH(log)(level) : NAN;
}

/* Takes in the outputs y, but for any that are NaN, one at a time. Gives their estimates and variances.
 * It works on w, where the estimate is x + L w, and w has the covariance W.
 * The variance that was expected of a surprise is raised to tuning[0] times its square, if it was less. */
SINGLE_COPY void correct(const struct model *m, const int *places, const real *variances, const real *tuning,
                         real *x, covariance P, const real *given, const real *y, real *estimates, real *spreads) {
    real points[POINTS][ESTIMATED], seen[POINTS][KBR_OUTPUTS], H[KBR_OUTPUTS][ESTIMATED];
    real curvatures[ESTIMATED], w[ESTIMATED] = {0}, WH[ESTIMATED], gain[ESTIMATED];
    covariance L, W, LW;
    sigma_points(x, P, L, points);
    outputs_of_points(m, places, (real *)points, POINTS, given, (real *)seen);
    EACH_PAIR W[i][j] = i == j;
    EACH(o, KBR_OUTPUTS) {
        EACH(j, ESTIMATED) H[o][j] = SLOPE(seen, o, j), curvatures[j] = CURVATURE(seen, o, j);
        spreads[o] = dot(curvatures, curvatures) / 2;
        if (y[o] != y[o]) continue;
        EACH(i, ESTIMATED) WH[i] = dot(W[i], H[o]);
        const real blur = variances[o] + spreads[o], surprise = y[o] - seen[POINTS - 1][o] - dot(H[o], w);
        admit(tuning[0] * surprise * surprise - dot(H[o], WH) - blur, H[o], L, W);
        EACH(i, ESTIMATED) WH[i] = dot(W[i], H[o]);
        EACH(i, ESTIMATED) gain[i] = WH[i] / (dot(H[o], WH) + blur), w[i] += gain[i] * surprise;
        /* Joseph's form, which stays positive in spite of rounding. */
        EACH_PAIR W[i][j] -= gain[i] * WH[j];
        EACH(i, ESTIMATED) WH[i] = dot(W[i], H[o]);
        EACH_PAIR W[i][j] += (blur * gain[i] - WH[i]) * gain[j];
    }
    /* Where the outputs curve, a correction can overshoot. It is halved while it leaves them clearly further off. */
    for (int halvings = 0;; halvings++) {
        real gained = 0;
        EACH(i, ESTIMATED) x[i] = points[POINTS - 1][i] + dot(L[i], w);
        outputs_of_points(m, places, x, 1, given, estimates);
        EACH(o, KBR_OUTPUTS) if (y[o] == y[o]) {
            const real before = y[o] - seen[POINTS - 1][o], after = y[o] - estimates[o];
            gained += (before * before - after * after) / (variances[o] + spreads[o]);
        }
        if (!(gained < -1) || halvings == MOST_HALVINGS) break;
        EACH(i, ESTIMATED) w[i] /= 2;
    }
    EACH_PAIR LW[i][j] = dot(L[i], W[j]);
    EACH(i, ESTIMATED) EACH(j, i + 1) P[i][j] = P[j][i] = dot(LW[i], L[j]);
    int is_measured = 0;
    EACH(o, KBR_OUTPUTS) is_measured |= y[o] == y[o];
    EACH(k, KBR_UNKNOWN * is_measured) {
        const int i = KBR_ORDER + k;
        follow_trend(tuning, dot(L[i], w), dot(L[i], L[i]), &P[i][i], x + ESTIMATED + 2 * k);
        x[i] = x[i] < tuning[4 + 2 * k] ? tuning[4 + 2 * k] : x[i] > tuning[5 + 2 * k] ? tuning[5 + 2 * k] : x[i];
    }
    if (KBR_UNKNOWN) outputs_of_points(m, places, x, 1, given, estimates);
    EACH(o, KBR_OUTPUTS) EACH(i, ESTIMATED) spreads[o] += H[o][i] * dot(W[i], H[o]);
}
