"""Small FMUs, of FMI 2 or 3, whose behaviour is given in a few lines of C."""

import re
import subprocess
import zipfile

from fmpy import fmi2, fmi3

CLASSES = {2: (fmi2.FMU2Model, fmi2.FMU2Slave), 3: (fmi3.FMU3Model, fmi3.FMU3Slave)}

# They check the order of the calls, as far as a wrong one could go unnoticed.
COMMON = """
#include <math.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>
typedef struct {
    double u, x, gain, t, kept, next, length;
    int on, is_between_events, is_stepping, is_stale;
} M;
static int instances;
#define EACH for (size_t k = 0; k < n; k++)
#define NAMES double u = m->u, x = m->x, gain = m->gain, t = m->t
static double rate(M *m) { NAMES; return RATE; }
static M *created(void) { M *m = calloc(1, sizeof(M)); m->gain = 1; return m; }
static int get(M *m, unsigned *at, size_t n, double *v) {
    NAMES;
    if (m->is_stale) return 3;
    EACH v[k] = at[k] == 2 ? rate(m) : (double[]){u, x, 0, gain, OUTPUT}[at[k]];
    return 0;
}
static int set(M *m, unsigned *at, size_t n, double *v) {
    EACH *(double *[]){&m->u, &m->x, 0, &m->gain}[at[k]] = v[k];
    m->is_stale = m->is_stepping;
    return 0;
}
static void update(M *m) { NAMES; m->next = 0; EVENT; }
static int step(M *m, double now, double h, double *done) {
    if (fabs(now - m->t) > 1e-9) return 3;
    m->is_stepping = 1, m->is_stale = 0;
    STEP;
    for (int k = 0; k < 200; k++) {
        double x = m->x;
        m->x += h / 400 * rate(m), m->t += h / 400;
        m->x = x + h / 200 * rate(m), m->t += h / 400;
    }
    *done = m->t = now + h;
    return 0;
}
char *fmi#GetTypesPlatform(void) { return "default"; }
char *fmi#GetVersion(void) { return "#.0"; }
static M *only(void) { return instances++ ? 0 : created(); }
void fmi#FreeInstance(M *m) { instances--, free(m); }
int fmi#ExitInitializationMode(M *m) { NAMES; START; return 0; }
int fmi#EnterEventMode(M *m) { return m->is_between_events-- ? 0 : 3; }
int fmi#EnterContinuousTimeMode(M *m) { return m->is_between_events++ ? 3 : 0; }
int fmi#SetTime(M *m, double t) { m->t = t; return 0; }
int fmi#SetBoolean(M *m, unsigned *at, size_t n, FLAG *v) { m->on = *v; return 3 * m->is_between_events; }
int fmi#SetContinuousStates(M *m, double *x) { m->x = *x; return 0; }
int fmi#GetContinuousStates(M *m, double *x) { *x = m->x; return 0; }
int fmi#GetNominalsOfContinuousStates(M *m, double *x) { *x = # == 3; return 0; } /* 0 is met with */
int fmi#GetEventIndicators(M *m, double *z) { NAMES; *z = INDICATOR; return 0; }
int fmi#CompletedIntegratorStep(M *m, int f, FLAG *event, FLAG *end) {
    NAMES;
    *event = (COMPLETED);
    return *end = 0;
}
static int rates(M *m, double *v) { return isfinite(*v = rate(m)) ? 0 : 2; }
"""
VERSIONS = {
    2: """
M *fmi2Instantiate(void) { return only(); }
int fmi2SetupExperiment(M *m, int given, double tolerance, double t) { m->t = t; return 0; }
int fmi2EnterInitializationMode(M *m) { return 0; }
int fmi2GetReal(M *m, unsigned *at, size_t n, double *v) { return get(m, at, n, v); }
int fmi2SetReal(M *m, unsigned *at, size_t n, double *v) { return set(m, at, n, v); }
int fmi2GetDerivatives(M *m, double *v) { return rates(m, v); }
int fmi2NewDiscreteStates(M *m, struct { int flags[5]; double next; } *e) {
    update(m), memset(e, 0, sizeof *e), e->flags[3] = 1, e->flags[4] = (e->next = m->next) > 0;
    return 0;
}
int fmi2DoStep(M *m, double t, double h) { double done; return step(m, t, h, &done); }
int fmi2GetBooleanStatus(M *m, int kind, int *v) { *v = m->kept < 0; return 0; }
int fmi2GetRealStatus(M *m, int kind, double *v) { *v = m->t; return 0; }
int fmi2GetFMUstate(M *m, M **s) { *(*s = created()) = *m; return 0; }
int fmi2SetFMUstate(M *m, M *s) { *m = *s; return 0; }
int fmi2FreeFMUstate(M *m, M **s) { free(*s); return 0; }
""",
    3: """
M *fmi3InstantiateModelExchange(void) { return only(); }
M *fmi3InstantiateCoSimulation(void) { return only(); }
int fmi3EnterConfigurationMode(M *m) { m->kept = -m->gain; return 0; }
int fmi3ExitConfigurationMode(M *m) { m->kept += m->gain; return 0; }
int fmi3EnterInitializationMode(M *m, bool given, double tolerance, double t) { m->t = t; return 0; }
int fmi3GetFloat64(M *m, unsigned *at, size_t n, double *v) { return get(m, at, n, v); }
int fmi3SetFloat64(M *m, unsigned *at, size_t n, double *v) { return set(m, at, n, v); }
int fmi3GetContinuousStateDerivatives(M *m, double *v) { return rates(m, v); }
int fmi3UpdateDiscreteStates(M *m, bool *more, bool *end, bool *sizes, bool *moved, bool *due, double *next) {
    update(m), *moved = 1, *due = (*next = m->next) > 0;
    return 0;
}
int fmi3DoStep(M *m, double t, double h, bool f, bool *event, bool *end, bool *early, double *done) {
    int status = step(m, t, h, done);
    *done = m->t, *end = m->kept < 0, *early = *done < t + h;
    return *end ? 0 : status;
}
""",
}
VARIABLES = [  # name, value reference, role, type and its attributes
    ("u", 0, 'causality="input"', "Real", 'start="0"'),
    ("x", 1, 'initial="exact"', "Real", 'start="0"'),
    ("der(x)", 2, "", "Real", 'derivative="{state}"'),
    ("gain", 3, 'causality="parameter" variability="fixed"', "Real", 'start="1"'),
    ("y", 4, 'causality="output"', "Real", ""),
    ("on", 5, "{switch}", "Boolean", 'start="false"'),
]


def _description(version, kinds, indicators, switch, abilities, step_size):
    abilities = f'modelIdentifier="m" needsCompletedIntegratorStep="true" {abilities}'
    parts = [f"<{kind} {abilities}/>" for kind in kinds]
    parts += [f'<DefaultExperiment stepSize="{step_size}"/>'] * bool(step_size)
    parts.append("<ModelVariables>")
    for name, number, role, kind, more in VARIABLES:
        common = f'name="{name}" valueReference="{number}" {role}'
        if version == 2:
            parts.append(f"<ScalarVariable {common}><{kind} {more}/></ScalarVariable>")
        else:
            parts.append(f"<{kind.replace('Real', 'Float64')} {common} {more}/>")
    if version == 2:
        head = f'guid="1" numberOfEventIndicators="{indicators}"'
        structure = '<Outputs><Unknown index="5"/></Outputs><Derivatives><Unknown index="3"/></Derivatives>'
    else:
        head = 'instantiationToken="1"'
        structure = '<Output valueReference="4"/><ContinuousStateDerivative valueReference="2"/>'
        structure += '<EventIndicator valueReference="1"/>' * indicators
    role = (
        'causality="input" variability="discrete"' if switch else 'causality="parameter" variability="fixed"'
    )
    return (
        f'<fmiModelDescription fmiVersion="{version}.0" modelName="m" {head}>'
        + "".join(parts).format(state=4 - version, switch=role)
        + f"</ModelVariables><ModelStructure>{structure}</ModelStructure></fmiModelDescription>"
    )


def build(
    folder,
    rate="u - x",
    *,
    version=2,
    kinds=("ModelExchange",),
    switch=False,
    abilities='canHandleVariableCommunicationStepSize="true"',
    step_size=None,
    platform=None,
    flags=(),
    edit=("", ""),
    **snippets,
):
    """`snippets` of C: output, start, indicator, event, completed (whether a step event is due), and step.

    `edit` replaces a text in the description.
    """
    snippets = {"rate": rate, "output": "x", "flag": "int" if version == 2 else "bool"} | snippets
    code = COMMON + VERSIONS[version]
    code = re.sub("#(?!include|define)", str(version), code)
    # FMPy wants every function of the standard, so the others do nothing.
    wanted = {name for each in CLASSES[version] for name in dir(each) if re.match(r"fmi\d[A-Z]", name)}
    code += "".join(f"int {name}() {{ return 0; }}\n" for name in wanted if f"{name}(" not in code)
    for name in ("rate", "output", "flag", "start", "indicator", "event", "completed", "step"):
        code = f"#define {name.upper()} {snippets.get(name, '0')}\n{code}"
    command = ["cc", "-w", "-shared", "-fPIC", "-xc", "-", "-o", folder / "m.so", "-lm", *flags]
    subprocess.run(command, input=code, text=True, check=True)
    description = _description(version, kinds, int("indicator" in snippets), switch, abilities, step_size)
    with zipfile.ZipFile(folder / "m.fmu", "w") as archive:
        archive.writestr("modelDescription.xml", description.replace(*edit))
        archive.write(
            folder / "m.so", f"binaries/{platform or {2: 'linux64', 3: 'x86_64-linux'}[version]}/m.so"
        )
    return folder / "m.fmu"
