/* The constants of a controller. Where nothing else is said, they are for the scaled quantities of a plan. */
typedef struct {
    double durations[$parts]; /* of the parts of an interval */
    $real weights[$quantities], penalties[$quantities], low[$quantities], high[$quantities];
    $real terminal[$terminal][$terminal];
    $real damping; /* of the change of an input, for where the cost does not depend on it */
    $real tolerance, offset_gain, largest_signal;
    $real least_change; /* of an input with hysteresis, for which it is moved */
    int most_iterations, most_passes;
    $real input_limits[2][$manipulated], move_limits[2][$manipulated], first_inputs[$inputs]; /* in the user's units */
    $real output_origins[$outputs], output_units[$outputs]; /* y = origin + unit * quantity */
    $real possible_outputs[2][$outputs]; /* the model's own limits */
    $real field_derivative[$sloped][$field_terms][$order], output_derivative[$sloped][$output_terms][$outputs];
    $real filter_noise[$disturbances], filter_tuning[$tuning];
    $real filter_guess[$affine_inputs][$estimated], first_covariance[$estimated][$estimated];
    $real variances[$outputs]; /* of the measurements, as outputs of the model's core */
    $real positive_noise[$outputs]; /* the standard deviation of a positive output's sensor, if it was given */
} design;
