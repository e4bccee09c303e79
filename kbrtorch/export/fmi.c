
/* ---- FMI 2.0, model exchange and co-simulation ----
 * The standard's types are written as the plain C types that they stand for, so no header is needed.
 * Value references count through the inputs, the outputs, the states and their derivatives. */
#include <stdlib.h>

#ifdef _WIN32
#define EXPORTED __declspec(dllexport)
#else
#define EXPORTED __attribute__((visibility("default")))
#endif

#ifdef FMI2_FUNCTION_PREFIX
#define PASTE(a, b) a##b
#define JOIN(a, b) PASTE(a, b)
#define FMI(function) JOIN(FMI2_FUNCTION_PREFIX, fmi2##function)
#else
#define FMI(function) fmi2##function
#endif

enum { OK = 0, DISCARD = 2, FAILED = 3 };
enum { FIRST_OUTPUT = KBR_INPUTS, FIRST_STATE = FIRST_OUTPUT + KBR_OUTPUTS, FIRST_RATE = FIRST_STATE + KBR_ORDER };

struct callbacks {
    void (*log)(void *environment, const char *instance, int status, const char *category, const char *text, ...);
    void *(*allocate)(size_t, size_t);
    void (*release)(void *);
    void (*step_finished)(void *, int);
    void *environment;
};

struct event_info {
    int new_states_needed, terminate, nominals_changed, states_changed, next_time_defined;
    double next_time;
};

typedef struct {
    ${name}_state state;
    double u[KBR_INPUTS];
    struct callbacks callbacks;
} instance;

static const double u_rest[KBR_INPUTS] = {$u_rest};

static int fail(instance *c, const char *reason) {
    if (c->callbacks.log) c->callbacks.log(c->callbacks.environment, "$name", FAILED, "logStatusError", reason);
    return FAILED;
}

EXPORTED const char *FMI(GetTypesPlatform)(void) { return "default"; }
EXPORTED const char *FMI(GetVersion)(void) { return "2.0"; }

EXPORTED int FMI(Reset)(instance *c) {
    ${name}_init(&c->state);
    memcpy(c->u, u_rest, sizeof u_rest);
    return OK;
}

EXPORTED instance *FMI(Instantiate)(const char *label, int type, const char *guid, const char *resources,
                                    const struct callbacks *callbacks, int visible, int logging) {
    instance *c = guid && !strcmp(guid, "$guid") ? calloc(1, sizeof *c) : NULL;
    if (!c) return NULL;
    if (callbacks) c->callbacks = *callbacks;
    FMI(Reset)(c);
    return c;
}

EXPORTED void FMI(FreeInstance)(instance *c) { free(c); }

EXPORTED int FMI(GetReal)(instance *c, const unsigned *references, size_t count, double *values) {
    double all[FIRST_RATE + KBR_ORDER];
    memcpy(all, c->u, sizeof c->u);
    ${name}_output(&c->state, c->u, all + FIRST_OUTPUT);
    memcpy(all + FIRST_STATE, c->state.z, sizeof c->state.z);
    ${name}_derivative(&c->state, c->u, all + FIRST_RATE);
    for (size_t k = 0; k < count; k++) {
        if (references[k] >= FIRST_RATE + KBR_ORDER) return fail(c, "There is no such variable.");
        values[k] = all[references[k]];
    }
    return OK;
}

EXPORTED int FMI(SetReal)(instance *c, const unsigned *references, size_t count, const double *values) {
    for (size_t k = 0; k < count; k++) {
        const unsigned at = references[k];
        if (at < FIRST_OUTPUT) c->u[at] = values[k];
        else if (at >= FIRST_STATE && at < FIRST_RATE) c->state.z[at - FIRST_STATE] = values[k];
        else return fail(c, "Only inputs and states can be set.");
    }
    return OK;
}

EXPORTED int FMI(DoStep)(instance *c, double time, double step, int final) {
    return ${name}_step(&c->state, c->u, step) < 0 ? fail(c, "The step is not positive, or the model diverged.") : OK;
}

EXPORTED int FMI(NewDiscreteStates)(instance *c, struct event_info *info) {
    memset(info, 0, sizeof *info);
    return OK;
}

EXPORTED int FMI(CompletedIntegratorStep)(instance *c, int final, int *event, int *terminate) {
    *event = *terminate = 0;
    return OK;
}

#define FOR_ALL_STATES(action) { if (count != KBR_ORDER) return fail(c, "Wrong number of states."); action; return OK; }
EXPORTED int FMI(SetContinuousStates)(instance *c, const double *z, size_t count)
    FOR_ALL_STATES(memcpy(c->state.z, z, sizeof c->state.z))
EXPORTED int FMI(GetContinuousStates)(instance *c, double *z, size_t count)
    FOR_ALL_STATES(memcpy(z, c->state.z, sizeof c->state.z))
EXPORTED int FMI(GetDerivatives)(instance *c, double *z_dot, size_t count)
    FOR_ALL_STATES(${name}_derivative(&c->state, c->u, z_dot))
EXPORTED int FMI(GetNominalsOfContinuousStates)(instance *c, double *nominals, size_t count)
    FOR_ALL_STATES(EACH(i, KBR_ORDER) nominals[i] = 1)

/* The model has no events, no clock and no other types of variable, but the standard wants every function. */
#define NOTHING_TO_DO(function, arguments) EXPORTED int function arguments { return OK; }
#define NO_VARIABLES(function) \
    EXPORTED int function(instance *c, const unsigned *references, size_t count, void *values) { \
        return count ? fail(c, "All variables are real.") : OK; \
    }
#define NO_STATUS(function) EXPORTED int function(instance *c, int kind, void *value) { return DISCARD; }
#define UNSUPPORTED(function, arguments) EXPORTED int function arguments { return fail(c, "Not supported."); }

NOTHING_TO_DO(FMI(SetDebugLogging), (instance *c, int on, size_t count, const char *const *categories))
NOTHING_TO_DO(FMI(SetupExperiment), (instance *c, int exact, double tolerance, double start, int ends, double stop))
NOTHING_TO_DO(FMI(EnterInitializationMode), (instance *c))
NOTHING_TO_DO(FMI(ExitInitializationMode), (instance *c))
NOTHING_TO_DO(FMI(EnterEventMode), (instance *c))
NOTHING_TO_DO(FMI(EnterContinuousTimeMode), (instance *c))
NOTHING_TO_DO(FMI(SetTime), (instance *c, double time))
NOTHING_TO_DO(FMI(GetEventIndicators), (instance *c, double *indicators, size_t count))
NOTHING_TO_DO(FMI(Terminate), (instance *c))
NO_VARIABLES(FMI(GetInteger))
NO_VARIABLES(FMI(GetBoolean))
NO_VARIABLES(FMI(GetString))
NO_VARIABLES(FMI(SetInteger))
NO_VARIABLES(FMI(SetBoolean))
NO_VARIABLES(FMI(SetString))
NO_STATUS(FMI(GetStatus))
NO_STATUS(FMI(GetRealStatus))
NO_STATUS(FMI(GetIntegerStatus))
NO_STATUS(FMI(GetBooleanStatus))
NO_STATUS(FMI(GetStringStatus))
UNSUPPORTED(FMI(CancelStep), (instance *c))
UNSUPPORTED(FMI(GetFMUstate), (instance *c, void **saved))
UNSUPPORTED(FMI(SetFMUstate), (instance *c, void *saved))
UNSUPPORTED(FMI(FreeFMUstate), (instance *c, void **saved))
UNSUPPORTED(FMI(SerializedFMUstateSize), (instance *c, void *saved, size_t *size))
UNSUPPORTED(FMI(SerializeFMUstate), (instance *c, void *saved, char *bytes, size_t size))
UNSUPPORTED(FMI(DeSerializeFMUstate), (instance *c, const char *bytes, size_t size, void **saved))
UNSUPPORTED(FMI(SetRealInputDerivatives), (instance *c, const unsigned *at, size_t n, const int *order, const double *values))
UNSUPPORTED(FMI(GetRealOutputDerivatives), (instance *c, const unsigned *at, size_t n, const int *order, double *values))
UNSUPPORTED(FMI(GetDirectionalDerivative), (instance *c, const unsigned *unknowns, size_t n_unknowns,
            const unsigned *knowns, size_t n_knowns, const double *seed, double *values))
