
/* ---- The filter over whole records ---- */

struct job {
    struct inputs in;                   /* its starts have REMEMBERED numbers */
    const double *measured, *variances; /* (runs, intervals + 1, outputs) */
    const double *noise, *tuning;       /* as `predict` and `correct` take them */
    const int *places;
    double *covariances; /* (runs, ESTIMATED, ESTIMATED): at the start, and then at the end */
    double *y, *x;
    double *spreads; /* the variances of the outputs' estimates, and then of the unknown inputs' */
    unsigned char *flags;
};

EXPORTED void kbr_work(const struct weights *weights, const int *sizes, const struct job *job, long long first,
                       long long last) {
    const struct inputs *in = &job->in;
    struct model m;
    prepare(&m, weights, sizes);
    for (long long run = first; run < last; run++) {
        real(*P)[ESTIMATED] = (void *)(job->covariances + run * ESTIMATED * ESTIMATED);
        real x[REMEMBERED], y[KBR_OUTPUTS], u[KBR_INPUTS], piece[PIECE];
        gather(in->starts, in->starts_per_run, &run, REMEMBERED, x);
        for (long long k = 0;; k++) {
            const long long row = run * (in->intervals + 1) + k;
            real *spreads = job->spreads + row * (KBR_OUTPUTS + KBR_UNKNOWN);
            gather(in->nodes + k * in->nodes_per_time, in->nodes_per_run, &run, KBR_INPUTS, u);
            correct(&m, job->places, job->variances + row * KBR_OUTPUTS, job->tuning, x, P, u,
                    job->measured + row * KBR_OUTPUTS, y, spreads);
            EACH(i, KBR_UNKNOWN) spreads[KBR_OUTPUTS + i] = P[KBR_ORDER + i][KBR_ORDER + i];
            memcpy(job->y + row * KBR_OUTPUTS, y, KBR_OUTPUTS * sizeof(real));
            memcpy(job->x + row * REMEMBERED, x, sizeof x);
            if (k == in->intervals) break;
            gather_piece(in, &run, k, (int)in->terms, piece);
            if (!predict(&m, job->places, job->noise, x, P, in->durations[k], piece, (int)in->terms)) {
                job->flags[run] = TOO_COARSE;
                break;
            }
        }
    }
}
