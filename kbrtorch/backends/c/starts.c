
/* ---- The start that best explains a run's first outputs, by Levenberg-Marquardt ---- */

#define ANCHORS 8
#define NUDGE 1e-6
#define LOOSEST 0.1 /* as in runtime/initial_states.py, which describes the two fits */

struct job {
    struct inputs in;
    const double *y, *weights; /* (runs, intervals + 1, outputs); a weight of 0 marks a missing sample */
    const double *anchors;     /* typical states, then their mean, then the weight of a distance from it,
                                * the mean square of the misfit that this weight supposes, the tolerance,
                                * and the most iterations */
    double *found;             /* (runs, 2, order): the results of the first and the second fit */
};

struct guess {
    number z[KBR_ORDER], loss, gradient[KBR_ORDER], normal[KBR_ORDER][KBR_ORDER];
    number firmness, misfit, count; /* a factor on the pull; the outputs' part of the loss, and their number */
};

/* Weighs a guess, and with `copies` = 1 + KBR_ORDER also linearises there, by differences. */
SINGLE_COPY void weigh(struct model *m, const struct job *job, const long long *run, int copies, struct guess *g) {
    const struct inputs *in = &job->in;
    const double *middle = job->anchors + ANCHORS * KBR_ORDER, *pull = middle + KBR_ORDER;
    const long long per_run = (in->intervals + 1) * KBR_OUTPUTS;
    pack z[1 + KBR_ORDER][STATE_PACKS] = {{0}}, y[1 + KBR_ORDER][OUTPUT_PACKS];
    number u[KBR_INPUTS], piece[PIECE], measured[KBR_OUTPUTS], weights[KBR_OUTPUTS];
    g->loss = g->misfit = g->count = zero;
    memset(g->normal, 0, sizeof g->normal);
    EACH(i, KBR_ORDER) {
        const number own = g->firmness * pull[i], from_typical = own * (g->z[i] - middle[i]);
        g->loss += from_typical * from_typical, g->gradient[i] = own * from_typical, g->normal[i][i] += own * own;
        EACH(copy, copies) NUMBERS(z[copy])[i] = g->z[i] + (copy == 1 + i) * NUDGE;
    }
    for (long long k = 0;; k++) {
        gather(in->nodes + k * in->nodes_per_time, in->nodes_per_run, run, KBR_INPUTS, u);
        gather(job->y + k * KBR_OUTPUTS, per_run, run, KBR_OUTPUTS, measured);
        gather(job->weights + k * KBR_OUTPUTS, per_run, run, KBR_OUTPUTS, weights);
        EACH(copy, copies) output_at(m, z[copy], u, y[copy]);
        EACH(o, KBR_OUTPUTS) {
            const number miss = weights[o] * (NUMBERS(y[0])[o] - measured[o]);
            number slopes[KBR_ORDER];
            g->loss += miss * miss, g->misfit += miss * miss;
            g->count += weights[o] / (weights[o] + 1e-300);
            EACH(i, copies - 1) {
                slopes[i] = weights[o] * (NUMBERS(y[1 + i])[o] - NUMBERS(y[0])[o]) * (1 / NUDGE);
                g->gradient[i] += slopes[i] * miss;
                EACH(j, i + 1) g->normal[i][j] += slopes[i] * slopes[j];
            }
        }
        if (k == in->intervals) break;
        gather_piece(in, run, k, (int)in->terms, piece);
        EACH(copy, copies) advance(m, z[copy], in->durations[run[0] * in->durations_per_run + k], piece, (int)in->terms);
    }
}

/* Solves the damped normal equations by L D L'. Returns the fall in the loss that they promise. */
SINGLE_COPY number propose(const struct guess *g, number damping, number *z) {
    number factor[KBR_ORDER][KBR_ORDER], step[KBR_ORDER], size = 1e-300 - zero, promise = zero;
    EACH(i, KBR_ORDER) size += g->normal[i][i] / KBR_ORDER;
    EACH(i, KBR_ORDER) {
        EACH(j, i + 1) {
            number sum = g->normal[i][j];
            if (i == j) sum += damping * size;
            EACH(k, j) sum -= factor[i][k] * factor[j][k] * factor[k][k];
            if (i > j) sum /= factor[j][j];
            factor[i][j] = sum;
        }
        step[i] = g->gradient[i];
        EACH(k, i) step[i] -= factor[i][k] * step[k];
    }
    for (int i = KBR_ORDER - 1; i >= 0; i--) {
        step[i] /= factor[i][i];
        for (int k = i + 1; k < KBR_ORDER; k++) step[i] -= factor[k][i] * step[k];
        z[i] = g->z[i] - step[i], promise += step[i] * g->gradient[i];
    }
    return promise;
}

/* Each run takes the trial if that is better, or if it has only NaN so far. */
SINGLE_COPY void keep_better(struct guess *kept, const struct guess *trial) {
    EACH(lane, RUNS_IN_HAND) if (LANE(trial->loss) < LANE(kept->loss) || LANE(kept->loss) != LANE(kept->loss))
        EACH(i, (int)(sizeof *kept / sizeof(number))) LANE(NUMBERS(kept)[i]) = LANE(NUMBERS(trial)[i]);
}

SINGLE_COPY void descend(struct model *m, const struct job *job, const long long *run, struct guess *g) {
    const double tolerance = job->anchors[(ANCHORS + 2) * KBR_ORDER + 1];
    const int iterations = (int)job->anchors[(ANCHORS + 2) * KBR_ORDER + 2];
    number damping = 1e-6 - zero;
    weigh(m, job, run, 1 + KBR_ORDER, g);
    EACH(iteration, iterations) {
        struct guess trial = {.firmness = g->firmness};
        const number promise = propose(g, damping, trial.z);
        int worthwhile = 0;
        EACH(lane, RUNS_IN_HAND) {
            const int goes_on = LANE(promise) > tolerance * LANE(g->loss);
            if (!goes_on) EACH(i, KBR_ORDER) LANE(trial.z[i]) = LANE(g->z[i]); /* as if it were alone */
            worthwhile |= goes_on;
        }
        if (!worthwhile) break;
        weigh(m, job, run, 1 + KBR_ORDER, &trial);
        EACH(lane, RUNS_IN_HAND)
            LANE(damping) = LANE(trial.loss) < LANE(g->loss) ? LARGER(LANE(damping) / 30, 1e-14) : LANE(damping) * 30;
        keep_better(g, &trial);
    }
}

/* Where the outputs fit better than supposed, they deserve more say. */
SINGLE_COPY void loosen(struct model *m, const struct job *job, const long long *run, double supposed, struct guess *g) {
    int is_worthwhile = 0;
    struct guess looser = *g;
    EACH(lane, RUNS_IN_HAND) {
        const double share = sqrt(LANE(g->misfit) / fmax(LANE(g->count) - KBR_ORDER, 0) / supposed);
        if (share < 1) LANE(looser.firmness) = fmax(share, LOOSEST), LANE(g->loss) = INFINITY, is_worthwhile = 1;
        else LANE(g->loss) = 0; /* as if alone */
    }
    if (is_worthwhile) descend(m, job, run, &looser), keep_better(g, &looser);
}

EXPORTED void kbr_work(const struct weights *weights, const int *sizes, const struct job *job, long long first,
                       long long last) {
    struct model m;
    prepare(&m, weights, sizes);
    for (; first < last; first += RUNS_IN_HAND) {
        long long run[RUNS_IN_HAND];
        struct guess best = {0}, trial = {.firmness = 1 - zero};
        take_runs(first, last, run);
        best.loss = NAN - zero;
        for (int anchor = 0; anchor <= ANCHORS; anchor++) {
            EACH(i, KBR_ORDER) trial.z[i] = job->anchors[anchor * KBR_ORDER + i] - zero;
            if (anchor < ANCHORS) weigh(&m, job, run, 1, &trial), keep_better(&best, &trial);
        }
        descend(&m, job, run, &best); /* from the best anchor, and from their mean if that is not enough */
        const double supposed = job->anchors[(ANCHORS + 2) * KBR_ORDER];
        const double enough = supposed * (job->in.intervals + 1) * KBR_OUTPUTS;
        int is_wanting = 0;
        EACH(lane, RUNS_IN_HAND) is_wanting |= !(LANE(best.loss) < enough);
        if (is_wanting) {
            descend(&m, job, run, &trial);
            EACH(lane, RUNS_IN_HAND) if (LANE(best.loss) < enough) LANE(trial.loss) = INFINITY; /* as if alone */
            keep_better(&best, &trial);
        }
        EACH(fit, 2) {
            if (fit) loosen(&m, job, run, supposed, &best);
            EACH(lane, RUNS_IN_HAND) EACH(i, KBR_ORDER) job->found[(2 * run[lane] + fit) * KBR_ORDER + i] = LANE(best.z[i]);
        }
    }
}
