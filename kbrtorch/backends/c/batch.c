
/* ---- Many runs in one call ---- */

struct job {
    struct inputs in;
    double *y, *z; /* contiguous */
    unsigned char *flags;
    struct observer observer; /* may be left out without KBR_OBSERVES */
};

/* Writes down time k of the runs in hand, and adds to what will set their flags. An observer corrects z first. */
INLINE void record(const struct model *m, const struct job *job, const long long *run, long long k, pack *z,
                   pack *beyond, number *poison) {
    pack y[OUTPUT_PACKS];
    number u[KBR_INPUTS];
    gather(job->in.nodes + k * job->in.nodes_per_time, job->in.nodes_per_run, run, KBR_INPUTS, u);
    output_at(m, z, u, y);
    if (KBR_OBSERVES) {
        pack scaled[OUTPUT_PACKS];
        number innovations[KBR_OUTPUTS], present[KBR_OUTPUTS];
        EACH(s, OUTPUT_PACKS) scaled[s] = (y[s] - m->weights->y_shift[s]) / m->weights->y_scale[s];
        observe(&job->observer, &job->in, run, k, scaled, z, innovations, present);
    }
    EACH(i, KBR_INPUTS) *poison += 0 * u[i]; /* 0 times anything stays 0, unless that is NaN or infinite */
    EACH(i, KBR_OUTPUTS) *poison += 0 * NUMBERS(y)[i];
    EACH(i, KBR_ORDER) *poison += 0 * NUMBERS(z)[i];
    EACH(lane, RUNS_IN_HAND) {
        const long long row = run[lane] * (job->in.intervals + 1) + k;
        EACH(i, KBR_OUTPUTS) job->y[row * KBR_OUTPUTS + i] = LANE(NUMBERS(y)[i]);
        EACH(i, KBR_ORDER) job->z[row * KBR_ORDER + i] = LANE(NUMBERS(z)[i]);
    }
    *beyond += beyond_region(m->weights, z, u);
}

INLINE void run_groups(struct model *m, const struct job *job, long long first, long long last) {
    const struct inputs *in = &job->in;
    const int terms = (int)in->terms, groups = last - first > RUNS_IN_HAND ? MOST_GROUPS : 1;
    long long run[MOST_GROUPS][RUNS_IN_HAND];
    pack z[MOST_GROUPS * STATE_PACKS] = {0}, beyond[MOST_GROUPS] = {0};
    number piece[MOST_GROUPS * PIECE], poison[MOST_GROUPS] = {0};
    int stopped = 0;
    EACH(g, groups) {
        take_runs(first + g * RUNS_IN_HAND, last, run[g]);
        gather(in->starts, in->starts_per_run, run[g], KBR_ORDER, NUMBERS(z + g * STATE_PACKS));
    }
    for (long long k = 0; !stopped; k++) {
        ROLLED EACH(g, groups) record(m, job, run[g], k, z + g * STATE_PACKS, beyond + g, poison + g);
        if (k == in->intervals || ((volatile unsigned char *)job->flags)[first] & INTERRUPTED) break;
        ROLLED EACH(g, groups) gather_piece(in, run[g], k, terms, piece + g * PIECE);
        stopped = !advance_groups(m, groups, z, in->durations[first * in->durations_per_run + k], piece, terms);
    }
    job->flags[first] |= stopped ? TOO_COARSE : 0;
    EACH(g, groups) {
        EACH(lane, KBR_LANES) job->flags[run[g][lane % RUNS_IN_HAND]] |= beyond[g][lane] > 0 ? OUTSIDE : 0;
        EACH(lane, RUNS_IN_HAND) job->flags[run[g][lane]] |= LANE(poison[g]) == 0 ? 0 : NOT_FINITE;
    }
}

EXPORTED void kbr_work(const struct weights *weights, const int *sizes, const struct job *job, long long first,
                       long long last) {
    struct model m;
    prepare(&m, weights, sizes);
    BEGIN_FLUSHING;
    for (; first < last; first += MOST_GROUPS * RUNS_IN_HAND) run_groups(&m, job, first, last);
    END_FLUSHING;
}
