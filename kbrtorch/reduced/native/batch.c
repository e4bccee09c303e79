
/* ---- Many runs in one call, for Python ---- */

#if KBR_ACROSS_RUNS
#define RUNS_IN_HAND KBR_LANES
#define LANE(x) (x)[lane]
#else
#define RUNS_IN_HAND 1
#define LANE(x) (x)
#endif

enum { OUTSIDE = 1, NOT_FINITE = 2, TOO_COARSE = 4 };

/* Strides count numbers. The last axis of every array is contiguous, and so are all of y and z. */
struct job {
    long long intervals, terms;
    const double *durations; long long durations_per_run;
    const double *pieces;    long long pieces_per_run, pieces_per_interval, pieces_per_term;
    const double *nodes;     long long nodes_per_run, nodes_per_time;
    const double *starts;    long long starts_per_run;
    double *y, *z;
    unsigned char *flags;
};

INLINE void run_group(struct model *m, const struct job *job, long long first, long long last, int terms) {
    long long run[RUNS_IN_HAND];
    int flags[RUNS_IN_HAND] = {0};
    number z[KBR_ORDER], y[KBR_OUTPUTS], u[KBR_INPUTS], piece[4 * KBR_INPUTS];
    number poison = zero; /* 0 times anything stays 0, unless that is NaN or infinite */
    EACH(lane, RUNS_IN_HAND) {
        run[lane] = first + lane < last ? first + lane : last - 1; /* spare lanes repeat the last run */
        EACH(i, KBR_ORDER) LANE(z[i]) = job->starts[run[lane] * job->starts_per_run + i];
    }
    for (long long k = 0;; k++) {
        const double *inputs[RUNS_IN_HAND];
        EACH(lane, RUNS_IN_HAND) {
            inputs[lane] = job->nodes + run[lane] * job->nodes_per_run + k * job->nodes_per_time;
            EACH(i, KBR_INPUTS) LANE(u[i]) = inputs[lane][i];
        }
        output_at(m, z, u, y);
        EACH(i, KBR_INPUTS) poison += 0 * u[i];
        EACH(i, KBR_OUTPUTS) poison += 0 * y[i];
        EACH(i, KBR_ORDER) poison += 0 * z[i];
        EACH(lane, RUNS_IN_HAND) {
            const long long row = run[lane] * (job->intervals + 1) + k;
            EACH(i, KBR_OUTPUTS) job->y[row * KBR_OUTPUTS + i] = LANE(y[i]);
            EACH(i, KBR_ORDER) job->z[row * KBR_ORDER + i] = LANE(z[i]);
            flags[lane] |= outside_region(m->weights, job->z + row * KBR_ORDER, inputs[lane]);
        }
        if (k == job->intervals) break;
        EACH(lane, RUNS_IN_HAND) {
            const double *source = job->pieces + run[lane] * job->pieces_per_run + k * job->pieces_per_interval;
            EACH(d, terms) EACH(i, KBR_INPUTS) LANE(piece[d * KBR_INPUTS + i]) = source[d * job->pieces_per_term + i];
        }
        if (!advance(m, z, job->durations[first * job->durations_per_run + k], piece, terms)) {
            flags[0] |= TOO_COARSE;
            break;
        }
    }
    EACH(lane, RUNS_IN_HAND) job->flags[run[lane]] |= flags[lane] | (LANE(poison) == 0 ? 0 : NOT_FINITE);
}

#ifdef _WIN32
__declspec(dllexport)
#endif
void kbr_run(const struct weights *weights, const struct job *job, long long first, long long last) {
    struct model m;
    prepare(&m, weights);
    for (; first < last; first += RUNS_IN_HAND) {
        if (job->terms == 1) run_group(&m, job, first, last, 1); /* held inputs get their own, quicker code */
        else run_group(&m, job, first, last, (int)job->terms);
    }
}
