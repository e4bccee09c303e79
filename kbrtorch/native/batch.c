
/* ---- Many runs in one call ---- */

struct job {
    struct inputs in;
    double *y, *z; /* contiguous */
    unsigned char *flags;
};

INLINE void run_group(struct model *m, const struct job *job, long long first, long long last) {
    const struct inputs *in = &job->in;
    const int terms = (int)in->terms;
    long long run[RUNS_IN_HAND];
    int flags[RUNS_IN_HAND] = {0};
    pack z[STATE_PACKS] = {0}, y[OUTPUT_PACKS], beyond = no_pack;
    number u[KBR_INPUTS], piece[4 * KBR_INPUTS];
    number poison = zero; /* 0 times anything stays 0, unless that is NaN or infinite */
    take_runs(first, last, run);
    gather(in->starts, in->starts_per_run, run, KBR_ORDER, NUMBERS(z));
    for (long long k = 0;; k++) {
        const double *nodes = in->nodes + k * in->nodes_per_time;
        gather(nodes, in->nodes_per_run, run, KBR_INPUTS, u);
        output_at(m, z, u, y);
        EACH(i, KBR_INPUTS) poison += 0 * u[i];
        EACH(i, KBR_OUTPUTS) poison += 0 * NUMBERS(y)[i];
        EACH(i, KBR_ORDER) poison += 0 * NUMBERS(z)[i];
        EACH(lane, RUNS_IN_HAND) {
            const long long row = run[lane] * (in->intervals + 1) + k;
            EACH(i, KBR_OUTPUTS) job->y[row * KBR_OUTPUTS + i] = LANE(NUMBERS(y)[i]);
            EACH(i, KBR_ORDER) job->z[row * KBR_ORDER + i] = LANE(NUMBERS(z)[i]);
        }
        beyond += beyond_region(m->weights, z, u);
        if (k == in->intervals) break;
        gather_piece(in, run, k, terms, piece);
        if (!advance(m, z, in->durations[first * in->durations_per_run + k], piece, terms)) {
            flags[0] |= TOO_COARSE;
            break;
        }
    }
    EACH(lane, KBR_LANES) flags[lane % RUNS_IN_HAND] |= beyond[lane] > 0 ? OUTSIDE : 0;
    EACH(lane, RUNS_IN_HAND) job->flags[run[lane]] |= flags[lane] | (LANE(poison) == 0 ? 0 : NOT_FINITE);
}

EXPORTED void kbr_work(const struct weights *weights, const int *sizes, const struct job *job, long long first,
                       long long last) {
    struct model m;
    prepare(&m, weights, sizes);
    BEGIN_FLUSHING;
    for (; first < last; first += RUNS_IN_HAND) run_group(&m, job, first, last);
    END_FLUSHING;
}
