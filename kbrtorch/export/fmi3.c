
/* ---- FMI 3.0 ---- */

typedef void (*logger)(void *environment, int status, const char *category, const char *text);

static void write_log(void (*log)(void), void *environment, const char *label, int status, const char *text) {
    ((logger)log)(environment, status, CATEGORY(status), text);
}

EXPORTED const char *FMI(GetVersion)(void) { return "3.0"; }

EXPORTED instance *FMI(InstantiateModelExchange)(const char *label, const char *guid, const char *resources,
                                                 bool visible, bool logging, void *environment, logger log) {
    return instantiate(label, guid, 1, logging, (void (*)(void))log, environment);
}

EXPORTED instance *FMI(InstantiateCoSimulation)(const char *label, const char *guid, const char *resources,
                                                bool visible, bool logging, bool events, bool early,
                                                const unsigned *watched, size_t n_watched, void *environment,
                                                logger log, void (*update)(void)) {
    return instantiate(label, guid, 0, logging, (void (*)(void))log, environment);
}

EXPORTED instance *FMI(InstantiateScheduledExecution)(void) { return NULL; }

EXPORTED int FMI(EnterInitializationMode)(instance *c, bool exact, double tolerance, double start, bool ends, double stop) {
    return FMI(SetTime)(c, start);
}

#define ONE_EACH(agree, result) ((agree) ? (result) : fail(c, "Every variable has exactly one value."))

EXPORTED int FMI(GetFloat64)(instance *c, const unsigned *at, size_t count, double *values, size_t n_values) {
    return ONE_EACH(count == n_values, get(c, at, count, values));
}

EXPORTED int FMI(SetFloat64)(instance *c, const unsigned *at, size_t count, const double *values, size_t n_values) {
    return ONE_EACH(count == n_values, set(c, at, count, values));
}

EXPORTED int FMI(GetDirectionalDerivative)(instance *c, const unsigned *unknowns, size_t n_unknowns,
                                           const unsigned *knowns, size_t n_knowns, const double *seed, size_t n_seed,
                                           double *values, size_t n_values) {
    return ONE_EACH(n_knowns == n_seed && n_unknowns == n_values,
                    differentiate(c, unknowns, n_unknowns, knowns, n_knowns, seed, values));
}

EXPORTED int FMI(DoStep)(instance *c, double time, double step, bool final, bool *event, bool *terminate, bool *early,
                         double *reached) {
    const int status = do_step(c, time, step);
    *event = *terminate = *early = false, *reached = c->now.time;
    return status;
}

EXPORTED int FMI(GetContinuousStateDerivatives)(instance *c, double *z_dot, size_t count) { return rates_of_states(c, z_dot, count); }

EXPORTED int FMI(GetNumberOfContinuousStates)(instance *c, size_t *count) { return *count = N_STATES, FINE; }
EXPORTED int FMI(GetNumberOfEventIndicators)(instance *c, size_t *count) { return *count = 0, FINE; }

EXPORTED int FMI(UpdateDiscreteStates)(instance *c, bool *again, bool *terminate, bool *nominals_changed,
                                       bool *states_changed, bool *next_time_defined, double *next_time) {
    *again = *terminate = *nominals_changed = *states_changed = *next_time_defined = false, *next_time = 0;
    return FINE;
}

EXPORTED int FMI(CompletedIntegratorStep)(instance *c, bool final, bool *event, bool *terminate) {
    *event = *terminate = false;
    return completed(c);
}

STATE_FUNCTIONS(FMI(GetFMUState), FMI(SetFMUState), FMI(FreeFMUState), FMI(SerializedFMUStateSize),
                FMI(SerializeFMUState), FMI(DeserializeFMUState))

NOTHING_TO_DO(EnterStepMode)
NOTHING_TO_DO(EvaluateDiscreteStates)
NO_TYPE(Float32) NO_TYPE(Binary) NO_TYPE(Clock)
NO_TYPE(Int8) NO_TYPE(Int16) NO_TYPE(Int32) NO_TYPE(Int64)
NO_TYPE(UInt8) NO_TYPE(UInt16) NO_TYPE(UInt32) NO_TYPE(UInt64)
NO_TYPE(IntervalDecimal) NO_TYPE(IntervalFraction) NO_TYPE(ShiftDecimal) NO_TYPE(ShiftFraction)
UNSUPPORTED(EnterConfigurationMode)
UNSUPPORTED(ExitConfigurationMode)
UNSUPPORTED(GetNumberOfVariableDependencies)
UNSUPPORTED(GetVariableDependencies)
UNSUPPORTED(GetAdjointDerivative)
UNSUPPORTED(GetOutputDerivatives)
UNSUPPORTED(ActivateModelPartition)
