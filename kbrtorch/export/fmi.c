
/* ---- What FMI 2 and 3 share ----
 * The standards' types are written as the plain C types that they stand for, so no header is needed.
 * Value references count through the inputs, the outputs, the states, their derivatives, and the time. */
#include <stdbool.h>
#include <stdlib.h>

#ifdef _WIN32
#define EXPORTED __declspec(dllexport)
#else
#define EXPORTED __attribute__((visibility("default")))
#endif

/* From source, functions carry the model's name, so that several FMUs fit in one program. A library has none.
 * Importers ask for that in several ways, and some in FMI 3's words whatever the version. */
#if defined FMI2_ACTUAL_FUNCTION_PREFIX
#define FMI_PREFIX FMI2_ACTUAL_FUNCTION_PREFIX
#elif defined FMI3_ACTUAL_FUNCTION_PREFIX
#define FMI_PREFIX FMI3_ACTUAL_FUNCTION_PREFIX
#elif defined FMI2_OVERRIDE_FUNCTION_PREFIX || defined FMI3_OVERRIDE_FUNCTION_PREFIX || defined DISABLE_PREFIX
#define FMI_PREFIX
#elif defined FMI2_FUNCTION_PREFIX
#define FMI_PREFIX FMI2_FUNCTION_PREFIX
#elif defined FMI3_FUNCTION_PREFIX
#define FMI_PREFIX FMI3_FUNCTION_PREFIX
#elif defined ${name}_EXPORTS /* CMake's sign that this becomes the FMU's own library */
#define FMI_PREFIX
#else
#define FMI_PREFIX ${name}_
#endif
#define PASTE(a, b) a##b
#define JOIN(a, b) PASTE(a, b)
#define FMI(function) JOIN(FMI_PREFIX, fmi${major}##function)

enum { FINE = 0, WARNING = 1, DISCARD = 2, FAILED = 3, EVERY_STATUS = 15 };
#if $major == 2
typedef int FLAG;
#else
typedef bool FLAG;
#endif
enum { FIRST_OUTPUT = KBR_INPUTS, FIRST_STATE = FIRST_OUTPUT + KBR_OUTPUTS, FIRST_RATE = FIRST_STATE + KBR_ORDER };
enum { THE_TIME = FIRST_RATE + KBR_ORDER };

struct snapshot {
    unsigned char token[40]; /* so that no other model's is taken */
    ${name}_state state;
    double u[KBR_INPUTS], time;
    int outside;
};

typedef struct {
    struct snapshot now;
    void (*log)(void), *environment;
    int logged; /* a bit for each status whose messages are wanted */
    char label[];
} instance;

static const double u_rest[KBR_INPUTS] = {$u_rest};
static const char token[40] = "$guid";

static void write_log(void (*log)(void), void *environment, const char *label, int status, const char *text);

static void say(const instance *c, int status, const char *text) {
    if (c->log && c->logged >> status & 1) write_log(c->log, c->environment, c->label, status, text);
}

static int fail(const instance *c, const char *reason) { return say(c, FAILED, reason), FAILED; }

#define CATEGORY(status) ((status) == WARNING ? "logStatusWarning" : "logStatusError")

EXPORTED int FMI(Reset)(instance *c) {
    memset(&c->now, 0, sizeof c->now);
    memcpy(c->now.token, token, sizeof token);
    memcpy(c->now.u, u_rest, sizeof u_rest);
    ${name}_init(&c->now.state);
    return FINE;
}

EXPORTED int FMI(SetDebugLogging)(instance *c, FLAG on, size_t count, const char *const *categories) {
    int named = count ? 0 : EVERY_STATUS;
    for (size_t k = 0; k < count; k++) {
        const int status = strcmp(categories[k], CATEGORY(WARNING)) ? FAILED : WARNING;
        if (strcmp(categories[k], CATEGORY(status))) return fail(c, "There is no such category of messages.");
        named |= 1 << status;
    }
    return c->logged = on ? c->logged | named : c->logged & ~named, FINE;
}

static instance *instantiate(const char *label, const char *guid, int exchanges, FLAG logging, void (*log)(void),
                             void *environment) {
    const char *refusal = !guid || strcmp(guid, token)      ? "The GUID or token is not that of this FMU."
                          : exchanges && ${NAME}_HISTORY ? "A model with a dead time offers only co-simulation."
                                                            : NULL;
    instance *c = refusal ? NULL : calloc(1, sizeof *c + strlen(label ? label : "") + 1);
    if (!c) {
        if (log && logging) write_log(log, environment, label ? label : "", FAILED, refusal ? refusal : "There is no memory.");
        return NULL;
    }
    c->log = log, c->environment = environment, c->logged = logging ? EVERY_STATUS : 0;
    strcpy(c->label, label ? label : "");
    FMI(Reset)(c);
    return c;
}

EXPORTED void FMI(FreeInstance)(instance *c) { free(c); }

static int get(instance *c, const unsigned *references, size_t count, double *values) {
    double all[THE_TIME + 1];
    memcpy(all, c->now.u, sizeof c->now.u);
    ${name}_output(&c->now.state, c->now.u, all + FIRST_OUTPUT);
    memcpy(all + FIRST_STATE, c->now.state.z, sizeof c->now.state.z);
    ${name}_derivative(&c->now.state, c->now.u, all + FIRST_RATE);
    all[THE_TIME] = c->now.time;
    for (size_t k = 0; k < count; k++) {
        if (references[k] > THE_TIME) return fail(c, "There is no such variable.");
        if (!isfinite(values[k] = all[references[k]])) return fail(c, "A value is not finite.");
    }
    return FINE;
}

/* The place of an input in u, or of a state in z. */
static double *place(unsigned reference, double *u, double *z) {
    if (reference < FIRST_OUTPUT) return u + reference;
    return reference >= FIRST_STATE && reference < FIRST_RATE ? z + (reference - FIRST_STATE) : NULL;
}

static int set(instance *c, const unsigned *references, size_t count, const double *values) {
    for (size_t k = 0; k < count; k++) {
        double *at = place(references[k], c->now.u, c->now.state.z);
        if (!at) return fail(c, "Only inputs and states can be set.");
        *at = values[k];
    }
    return FINE;
}

static int differentiate(instance *c, const unsigned *unknowns, size_t n_unknowns, const unsigned *knowns,
                         size_t n_knowns, const double *seed, double *values) {
    const struct model m = opened(&c->now.state);
    double du[KBR_INPUTS] = {0}, dz[KBR_ORDER] = {0}, y[KBR_OUTPUTS], all[THE_TIME];
    if (${NAME}_HISTORY) return fail(c, "A model with a dead time has no directional derivatives.");
    for (size_t k = 0; k < n_knowns; k++) {
        double *at = place(knowns[k], du, dz);
        if (!at) return fail(c, "Derivatives are with respect to inputs and states.");
        *at += seed[k];
    }
    directional(&m, c->now.state.z, c->now.u, dz, du, all + FIRST_OUTPUT, all + FIRST_RATE);
    ${name}_output(&c->now.state, c->now.u, y);
    EACH(i, KBR_OUTPUTS) all[FIRST_OUTPUT + i] *= is_positive[i] ? y[i] : 1;
    for (size_t k = 0; k < n_unknowns; k++) {
        if (unknowns[k] >= THE_TIME || place(unknowns[k], du, dz))
            return fail(c, "Derivatives are of outputs and of the states' rates.");
        values[k] = all[unknowns[k]];
    }
    return FINE;
}

/* Warns once each time that the run leaves the trained region. */
static int watch(instance *c, int outside) {
    const int leaves = outside && !c->now.outside;
    c->now.outside = outside;
    if (leaves) say(c, WARNING, "The run has left the region that the model was trained on.");
    return leaves ? WARNING : FINE;
}

static int completed(instance *c) { return watch(c, beyond_region(&stored.named, c->now.state.z, c->now.u) > 0); }

static int do_step(instance *c, double time, double step) {
    const int result = ${name}_step(&c->now.state, c->now.u, step);
    if (result < 0) return fail(c, "The step is not positive, or the model diverged.");
    c->now.time = time + step;
    return watch(c, result);
}

static int restore(instance *c, const void *saved, struct snapshot *to) {
    if (!saved || memcmp(saved, token, sizeof token)) return fail(c, "This is no saved state of this FMU.");
    return memcpy(to, saved, sizeof *to), FINE;
}

/* Copies `source` to `*saved`, which is made if it is NULL. */
static int keep(instance *c, const void *source, void **saved) {
    void *room = *saved ? *saved : malloc(sizeof(struct snapshot));
    if (!room) return fail(c, "There is no memory for the state.");
    const int status = restore(c, source, room);
    if (status == FINE) *saved = room;
    else if (room != *saved) free(room);
    return status;
}

#define STATE_FUNCTIONS(Get, Set, Free, Size, Serialize, Deserialize)                                        \
    EXPORTED int Get(instance *c, void **saved) { return keep(c, &c->now, saved); }                          \
    EXPORTED int Set(instance *c, void *saved) { return restore(c, saved, &c->now); }                        \
    EXPORTED int Free(instance *c, void **saved) {                                                           \
        if (saved) free(*saved), *saved = NULL;                                                              \
        return FINE;                                                                                         \
    }                                                                                                        \
    EXPORTED int Size(instance *c, void *saved, size_t *size) { return *size = sizeof c->now, FINE; }        \
    EXPORTED int Serialize(instance *c, void *saved, char *bytes, size_t size) {                             \
        return size < sizeof c->now ? fail(c, "The buffer is too small.") : restore(c, saved, (void *)bytes); \
    }                                                                                                        \
    EXPORTED int Deserialize(instance *c, const char *bytes, size_t size, void **saved) {                    \
        return *saved = NULL, keep(c, size < sizeof c->now ? NULL : bytes, saved);                           \
    }

#define FOR_ALL_STATES(action) { if (count != KBR_ORDER) return fail(c, "Wrong number of states."); action; return FINE; }
EXPORTED int FMI(SetContinuousStates)(instance *c, const double *z, size_t count)
    FOR_ALL_STATES(memcpy(c->now.state.z, z, sizeof c->now.state.z))
EXPORTED int FMI(GetContinuousStates)(instance *c, double *z, size_t count)
    FOR_ALL_STATES(memcpy(z, c->now.state.z, sizeof c->now.state.z))
EXPORTED int FMI(GetNominalsOfContinuousStates)(instance *c, double *nominals, size_t count)
    FOR_ALL_STATES(EACH(i, KBR_ORDER) nominals[i] = 1)

EXPORTED int FMI(SetTime)(instance *c, double time) { return c->now.time = time, FINE; }

/* The model has no events, no clocks and no other types of variable, but the standards want every function.
 * One that reads only its first arguments need not declare the others. */
#define NOTHING_TO_DO(function) EXPORTED int FMI(function)(instance *c) { return FINE; }
#define UNSUPPORTED(function) EXPORTED int FMI(function)(instance *c) { return fail(c, #function " is not supported."); }
#define NO_VARIABLES(function) \
    EXPORTED int FMI(function)(instance *c, const unsigned *references, size_t count) { \
        return count ? fail(c, "All variables are real numbers.") : FINE; \
    }
#define NO_TYPE(type) NO_VARIABLES(Get##type) NO_VARIABLES(Set##type)

NOTHING_TO_DO(ExitInitializationMode)
NOTHING_TO_DO(EnterEventMode)
NOTHING_TO_DO(EnterContinuousTimeMode)
NOTHING_TO_DO(GetEventIndicators)
NOTHING_TO_DO(Terminate)
NO_TYPE(Boolean)
NO_TYPE(String)
