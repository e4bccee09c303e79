/* All that a controller remembers, and its workspace. Inputs are in the model's order. */
typedef struct {
    int status, iterations;        /* of the latest step */
    $real applied[$inputs]; /* the latest inputs. If the plant got others, write them here before the next step */
    $real estimates[$remembered]; /* the filter's, which begin with the state z */
    $real outputs[$outputs]; /* its estimate of the outputs */
    int is_blind; /* set it to 0 if you set the state before the first step */

    /* The rest is internal. Inputs and outputs are scaled. */
    int n_measurements, has_begun;
    $real hysteresis[$hysteresis]; /* its memory, in the user's units, up to the inputs before the latest */
    $real covariance[$estimated][$estimated];
    $real state_offsets[$order], output_offsets[$outputs];
    $real reference[$horizon][$outputs], low[$quantities], high[$quantities];
    $real inputs[$times][$inputs]; /* after any hysteresis: as they were sent, and then as they are planned */
    $real values[$rows][$quantities]; /* of the plan */
    $real change[$rows][$quantities], trial[$rows][$quantities]; /* of the values, in a quadratic program */
    signed char sides[$rows][$quantities]; /* -1 or 1 where a limit is active */
    $real defects[$intervals][$order];
    $real jacobians[$intervals][$results][$columns]; /* of each interval's last state and its outputs */
    $real gains[$horizon][$manipulated][$affine_variables];
    $real tableaus[$parts][$tableau];
    double steps[$parts]; /* that the tableaus are for */
} ${name}_controller;
