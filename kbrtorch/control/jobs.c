
/* ---- The controller as Python calls it ---- */

struct step_job {
    const struct weights *weights;
    const design *design;
    controller *controller;
    const double *y, *reference;
    double *u;
};

EXPORTED void kbr_reset(const struct step_job *job) { reset(job->design, job->controller); }

EXPORTED void kbr_step(const struct step_job *job) {
    control(job->weights, job->design, job->controller, job->y, job->reference, 1, job->u);
}

EXPORTED void kbr_step_with_preview(const struct step_job *job) {
    control(job->weights, job->design, job->controller, job->y, job->reference, KBR_HORIZON, job->u);
}

/* Each array holds one entry for each problem, in the form that a controller has it. */
struct plan_job {
    const struct weights *weights;
    const design *design;
    double tolerance;
    long long most_iterations;
    const double (*starts)[KBR_ORDER], (*references)[KBR_HORIZON][KBR_OUTPUTS], (*inputs)[KBR_PAST + 1][KBR_INPUTS];
    quantities (*values)[INTERVALS + 1];
    signed char (*sides)[INTERVALS + 1][QUANTITIES], *outcomes;
};

/* The workspace c begins as zeros. */
EXPORTED void kbr_plan(const struct plan_job *job, controller *c, long long first, long long last) {
    struct model parts[KBR_PARTS];
    const int iterations = (int)job->most_iterations;
    open_parts(job->weights, c, parts);
    for (long long k = first; k < last; k++) {
        memcpy(c->reference, job->references[k], sizeof c->reference);
        memcpy(c->inputs, job->inputs[k], sizeof job->inputs[k]);
        hold_everything(job->design, c, job->starts[k]), begin_at(job->design, c, job->starts[k]);
        job->outcomes[k] = optimise(parts, job->design, c, job->tolerance, iterations, iterations * MOST_PASSES);
        memcpy(job->values[k], c->values, sizeof c->values), memcpy(job->sides[k], c->sides, sizeof c->sides);
    }
}
