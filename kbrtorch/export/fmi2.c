
/* ---- FMI 2.0 ---- */

typedef void (*logger)(void *environment, const char *label, int status, const char *category, const char *format, ...);

struct callbacks {
    logger log;
    void *(*allocate)(size_t, size_t);
    void (*release)(void *);
    void (*step_finished)(void *, int);
    void *environment;
};

struct event_info {
    int new_states_needed, terminate, nominals_changed, states_changed, next_time_defined;
    double next_time;
};

/* No text here holds a per cent sign, so each is its own format. */
static void write_log(void (*log)(void), void *environment, const char *label, int status, const char *text) {
    ((logger)log)(environment, label, status, CATEGORY(status), text);
}

EXPORTED const char *FMI(GetTypesPlatform)(void) { return "default"; }
EXPORTED const char *FMI(GetVersion)(void) { return "2.0"; }

EXPORTED instance *FMI(Instantiate)(const char *label, int type, const char *guid, const char *resources,
                                    const struct callbacks *calls, int visible, int logging) {
    return instantiate(label, guid, !type, logging, calls ? (void (*)(void))calls->log : NULL,
                       calls ? calls->environment : NULL);
}

EXPORTED int FMI(SetupExperiment)(instance *c, int exact, double tolerance, double start, int ends, double stop) {
    return FMI(SetTime)(c, start);
}

EXPORTED int FMI(GetReal)(instance *c, const unsigned *at, size_t count, double *values) { return get(c, at, count, values); }
EXPORTED int FMI(SetReal)(instance *c, const unsigned *at, size_t count, const double *values) { return set(c, at, count, values); }
EXPORTED int FMI(DoStep)(instance *c, double time, double step, int final) { return do_step(c, time, step); }

EXPORTED int FMI(GetDerivatives)(instance *c, double *z_dot, size_t count) { return rates_of_states(c, z_dot, count); }

EXPORTED int FMI(GetDirectionalDerivative)(instance *c, const unsigned *unknowns, size_t n_unknowns,
                                           const unsigned *knowns, size_t n_knowns, const double *seed, double *values) {
    return differentiate(c, unknowns, n_unknowns, knowns, n_knowns, seed, values);
}

EXPORTED int FMI(NewDiscreteStates)(instance *c, struct event_info *info) { return memset(info, 0, sizeof *info), FINE; }

EXPORTED int FMI(CompletedIntegratorStep)(instance *c, int final, int *event, int *terminate) {
    *event = *terminate = 0;
    return completed(c);
}

STATE_FUNCTIONS(FMI(GetFMUstate), FMI(SetFMUstate), FMI(FreeFMUstate), FMI(SerializedFMUstateSize),
                FMI(SerializeFMUstate), FMI(DeSerializeFMUstate))

#define NO_STATUS(function) EXPORTED int FMI(function)(instance *c) { return DISCARD; }

NOTHING_TO_DO(EnterInitializationMode)
NO_TYPE(Integer)
NO_STATUS(GetStatus)
NO_STATUS(GetRealStatus)
NO_STATUS(GetIntegerStatus)
NO_STATUS(GetBooleanStatus)
NO_STATUS(GetStringStatus)
UNSUPPORTED(CancelStep)
UNSUPPORTED(SetRealInputDerivatives)
UNSUPPORTED(GetRealOutputDerivatives)
