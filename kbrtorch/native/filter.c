
/* ---- The filter over whole records ---- */

struct job {
    struct inputs in;
    const double *measured;       /* (runs, intervals + 1, outputs) */
    const double *noise;          /* as `predict` takes it, then each output's variance, and the alertness */
    double *covariances;          /* (runs, order, order): at the start, and then at the end */
    double *y, *z, *spreads;
    unsigned char *flags;
};

EXPORTED void kbr_work(const struct weights *weights, const int *sizes, const struct job *job, long long first,
                       long long last) {
    const struct inputs *in = &job->in;
    struct model m;
    prepare(&m, weights, sizes);
    for (long long run = first; run < last; run++) {
        real(*P)[KBR_ORDER] = (void *)(job->covariances + run * KBR_ORDER * KBR_ORDER);
        pack z[STATE_PACKS] = {0}, y[OUTPUT_PACKS];
        real u[KBR_INPUTS], piece[4 * KBR_INPUTS];
        gather(in->starts, in->starts_per_run, &run, KBR_ORDER, NUMBERS(z));
        for (long long k = 0;; k++) {
            const long long row = run * (in->intervals + 1) + k;
            gather(in->nodes + k * in->nodes_per_time, in->nodes_per_run, &run, KBR_INPUTS, u);
            correct(&m, job->noise + DISTURBANCES, job->noise[DISTURBANCES + KBR_OUTPUTS], z, P, u,
                    job->measured + row * KBR_OUTPUTS, y, job->spreads + row * KBR_OUTPUTS);
            memcpy(job->y + row * KBR_OUTPUTS, y, KBR_OUTPUTS * sizeof(real));
            memcpy(job->z + row * KBR_ORDER, z, KBR_ORDER * sizeof(real));
            if (k == in->intervals) break;
            gather_piece(in, &run, k, (int)in->terms, piece);
            if (!predict(&m, job->noise, z, P, in->durations[k], piece, (int)in->terms)) {
                job->flags[run] = TOO_COARSE;
                break;
            }
        }
    }
}
