/* A model-predictive controller with its Kalman filter, exported by kbrtorch. It needs C99 and libm, and allocates
 * nothing. Its model has the order $order.
 * Outputs, which are measured: $output_names
 * Inputs: $input_names
 * Of those, the caller gives $measured_names, and the filter estimates $unknown_names.
 */
#ifndef ${NAME}_H
#define ${NAME}_H

#ifdef __cplusplus
extern "C" {
#endif

#define ${NAME}_ORDER $order
#define ${NAME}_INPUTS $inputs
#define ${NAME}_OUTPUTS $outputs
#define ${NAME}_HORIZON $horizon
#define ${NAME}_DT $dt /* the time between steps */

/* The flags of a step's result. */
$flags
typedef $real ${name}_real;

$state_type
/* Call it before anything else. The plant's inputs are then taken to be at rest, unless you set `applied`. */
void ${name}_controller_init(${name}_controller *c);

/* Call it every ${NAME}_DT, with the outputs y that are measured now, and NAN for any that are missing. u brings in
 * the measured inputs, and takes out all the inputs, which are always within their limits. Returns 0, or flags. */
int ${name}_controller_step(${name}_controller *c, const ${name}_real *y, const ${name}_real *reference, ${name}_real *u);

/* The same with a row of the reference for each step of the horizon, of which the first is one step ahead. */
int ${name}_controller_step_with_preview(${name}_controller *c, const ${name}_real *y, const ${name}_real *references, ${name}_real *u);

#ifdef __cplusplus
}
#endif
#endif
