/* A reduced model of order $order, exported by kbrtorch. It needs C99 and libm, and allocates nothing.
 * Inputs:  $input_names
 * Outputs: $output_names
 * Inputs that the filter estimates: $unknown_names
 */
#ifndef ${NAME}_H
#define ${NAME}_H

#ifdef __cplusplus
extern "C" {
#endif

#define ${NAME}_ORDER $order
#define ${NAME}_INPUTS $inputs
#define ${NAME}_OUTPUTS $outputs
#define ${NAME}_UNKNOWN $unknown /* inputs that the filter estimates */
#define ${NAME}_HISTORY $history /* changes of the input that are kept, if the model has a dead time */
#define ${NAME}_ELEMENTS $elements /* of its hysteresis */
#define ${NAME}_STACK $stack /* bytes, that a call needs at most. Keep a large state off the stack too */

typedef $real ${name}_real;

typedef struct {
    ${name}_real z[${NAME}_ORDER]; /* the state, which may be read and set */
    ${name}_real workspace[$workspace];
    double step; /* that the workspace is for */
#if ${NAME}_HISTORY
    double time, sent_at[${NAME}_HISTORY];
    ${name}_real sent[${NAME}_HISTORY][${NAME}_INPUTS];
    int newest, count;
#endif
#if ${NAME}_ELEMENTS
    ${name}_real hysteresis[${NAME}_ELEMENTS + ${NAME}_INPUTS]; /* their states, and the last inputs */
#endif
} ${name}_state;

typedef struct {
    ${name}_state state; /* the estimate is state.z */
    ${name}_real covariance[$estimated][$estimated]; /* of its error, and then of the unknown inputs', scaled */
    ${name}_real variances[${NAME}_OUTPUTS]; /* of the measurements */
    int is_blind; /* set it to 0 if you set state.z */
#if ${NAME}_UNKNOWN
    ${name}_real unknown[${NAME}_UNKNOWN], unknown_std[${NAME}_UNKNOWN]; /* their estimates, to be read */
#endif
    ${name}_real memory[${NAME}_ORDER + 3 * ${NAME}_UNKNOWN];
    int is_fresh, has_own_noise;
} ${name}_filter;

/* Puts the model at rest. Call it before anything else. */
void ${name}_init(${name}_state *state);

/* Holds u for dt. Returns 0, or 1 if the state or u is now outside the trained region. Returns -1, with the
 * state unchanged, if dt is not positive or the result is not finite. */
int ${name}_step(${name}_state *state, const ${name}_real *u, double dt);

void ${name}_output(const ${name}_state *state, const ${name}_real *u, ${name}_real *y);

void ${name}_derivative(const ${name}_state *state, const ${name}_real *u, ${name}_real *z_dot);
$field
/* An unscented Kalman filter, which begins with no knowledge of the state. `noise` holds the sensors' standard
 * deviations, or is NULL for those seen in training. The first u holds the first guesses of any unknown inputs. */
void ${name}_filter_init(${name}_filter *filter, const ${name}_real *noise);

/* Holds u for dt, and returns as ${name}_step does. */
int ${name}_filter_predict(${name}_filter *filter, const ${name}_real *u, double dt);

/* Takes in the outputs y that are measured now, with NAN for any that are missing. Returns 0, or -1 with the
 * filter unchanged if the result is not finite. */
int ${name}_filter_correct(${name}_filter *filter, const ${name}_real *u, const ${name}_real *y);

#ifdef __cplusplus
}
#endif
#endif
