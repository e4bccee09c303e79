
/* ---- What all FMUs share ----
 * The standards' types are written as the plain C types that they stand for, so no header is needed. */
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

struct snapshot {
    unsigned char token[40]; /* so that no other model's is taken */
    $state_type state;
    double u[$n_inputs], time; /* u holds the FMU's inputs */
    double wait;               /* until a controller's next step */
    int outside;
};

typedef struct {
    struct snapshot now;
    void (*log)(void), *environment;
    int logged; /* a bit for each status whose messages are wanted */
    char label[];
} instance;

static const double first_inputs[$n_inputs] = {$first_inputs};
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
    memcpy(c->now.u, first_inputs, sizeof first_inputs);
    $init(&c->now.state);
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
    const char *refusal = !guid || strcmp(guid, token)     ? "The GUID or token is not that of this FMU."
                          : exchanges && !$can_exchange ? "A controller, or a model with a dead time or a hysteresis, offers only co-simulation."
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
