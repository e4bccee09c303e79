
/* ---- Runs as Python hands them over ---- */

#ifdef _WIN32
#define EXPORTED __declspec(dllexport)
#else
#define EXPORTED
#endif

/* Products of small floats are soon denormal, which some processors take a hundred times as long over. */
#if KBR_SINGLE && defined __SSE__
#define BEGIN_FLUSHING const unsigned mode = __builtin_ia32_stmxcsr(); __builtin_ia32_ldmxcsr(mode | 0x8040)
#define END_FLUSHING __builtin_ia32_ldmxcsr(mode)
#else
#define BEGIN_FLUSHING
#define END_FLUSHING
#endif

enum { OUTSIDE = 1, NOT_FINITE = 2, TOO_COARSE = 4, INTERRUPTED = 8 /* which another thread sets */ };

/* Strides count numbers. The last axis of every array is contiguous. */
struct inputs {
    long long intervals, terms;
    const double *durations; long long durations_per_run;
    const double *pieces;    long long pieces_per_run, pieces_per_interval, pieces_per_term;
    const double *nodes;     long long nodes_per_run, nodes_per_time;
    const double *starts;    long long starts_per_run;
};

/* The runs in hand. Spare lanes repeat the last run. */
INLINE void take_runs(long long first, long long last, long long *run) {
    EACH(lane, RUNS_IN_HAND) run[lane] = first + lane < last ? first + lane : last - 1;
}

INLINE void gather(const double *source, long long per_run, const long long *run, int count, number *out) {
    EACH(i, count) {
        real values[RUNS_IN_HAND]; /* filling a vector's lanes in turn would make each load wait for the last */
        UNROLLED EACH(lane, RUNS_IN_HAND) values[lane] = (real)source[run[lane] * per_run + i];
        memcpy(out + i, values, sizeof values);
    }
}

/* With KBR_OBSERVES, measurements correct the state at each node: z += gain (measured - y), in scaled outputs. */
struct observer {
    const double *gain;               /* (states, outputs) */
    const double *measured, *present; /* (runs, nodes, outputs). The second is 1, or 0 for no measurement */
};

#ifndef KBR_OBSERVES
#define KBR_OBSERVES 0
#endif

INLINE void observe(const struct observer *observer, const struct inputs *in, const long long *run, long long k,
                    const pack *y, pack *z, number *innovations, number *present) {
    const long long per_run = (in->intervals + 1) * KBR_OUTPUTS;
    gather(observer->measured + k * KBR_OUTPUTS, per_run, run, KBR_OUTPUTS, innovations);
    gather(observer->present + k * KBR_OUTPUTS, per_run, run, KBR_OUTPUTS, present);
    EACH(o, KBR_OUTPUTS) innovations[o] = (innovations[o] - NUMBERS(y)[o]) * present[o];
    EACH(i, KBR_ORDER) EACH(o, KBR_OUTPUTS) NUMBERS(z)[i] += (real)observer->gain[i * KBR_OUTPUTS + o] * innovations[o];
}

INLINE void gather_piece(const struct inputs *in, const long long *run, long long k, int terms, number *piece) {
    const double *source = in->pieces + k * in->pieces_per_interval;
    EACH(d, terms) gather(source + d * in->pieces_per_term, in->pieces_per_run, run, KBR_INPUTS, piece + d * KBR_INPUTS);
}
