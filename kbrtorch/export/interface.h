/* A reduced model of order $order, exported by kbrtorch. It needs C99 and libm, and allocates nothing.
 * Inputs:  $input_names
 * Outputs: $output_names
 */
#ifndef ${NAME}_H
#define ${NAME}_H

#ifdef __cplusplus
extern "C" {
#endif

#define ${NAME}_ORDER $order
#define ${NAME}_INPUTS $inputs
#define ${NAME}_OUTPUTS $outputs

typedef $real ${name}_real;

typedef struct {
    ${name}_real z[${NAME}_ORDER]; /* the state, which may be read and set */
    ${name}_real workspace[$workspace];
} ${name}_state;

/* Puts the model at rest. Call it before anything else. */
void ${name}_init(${name}_state *state);

/* Holds u for dt. Returns 0, or 1 if the state or u is now outside the trained region. Returns -1, with the
 * state unchanged, if dt is not positive or the result is not finite. */
int ${name}_step(${name}_state *state, const ${name}_real *u, double dt);

void ${name}_output(const ${name}_state *state, const ${name}_real *u, ${name}_real *y);

void ${name}_derivative(const ${name}_state *state, const ${name}_real *u, ${name}_real *z_dot);

#ifdef __cplusplus
}
#endif
#endif
