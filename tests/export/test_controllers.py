"""An exported controller gives the inputs that the one in Python gives."""

import copy
import subprocess

import fmpy
import numpy as np
import pytest
from fmpy.validation import validate_fmu

import kbrtorch as kbr
from kbrtorch.model.dead_time import dead_time_of
from kbrtorch.model.logarithm import logarithm_of

STEP, HOSTILE = 0.2, '*/ #error "&<x>" ??/\n\x01é$a\\'
STRICT = ["-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror", "-O2"]
MAIN = r"""
#include <stdio.h>
#include "plant.h"
int main(void) {
    static plant_controller controller;
    double row[6];
    plant_real values[6];
    plant_controller_init(&controller);
    while (fread(row, sizeof row, 1, stdin)) {
        for (int k = 0; k < 6; k++) values[k] = (plant_real)row[k];
        const int status = plant_controller_step(&controller, values, values + 2, values + 4);
        printf("%.17g %.17g %d\n", (double)values[4], (double)values[5], status);
    }
    return 0;
}
"""


def recorded(mpc, measured=()):
    """Returns rows of y, the reference and the given inputs, and rows of the inputs and the status."""
    plant, random, given, found = mpc.model.stepper(STEP), np.random.default_rng(0), [], []
    rest = plant.y.copy()
    for k in range(60):
        y, reference = plant.y + 0.003 * random.normal(size=2), rest + (0.5 if k < 30 else -0.2)
        y[0], inputs = np.nan if k == 7 else y[0], np.full(2, 0.3 * (k > 40))
        u = mpc.step(y, reference, inputs if measured else None)
        plant.step(u)
        given.append([*y, *reference, *inputs])
        found.append([*u, mpc.status])
    return np.array(given), np.array(found)


@pytest.mark.parametrize(
    ("precision", "settings", "tolerance"),
    [("double", {}, 1e-7), ("float", {}, 5e-3), ("double", {"measured": [1]}, 1e-7)],
)
def test_c_compiles_cleanly_and_agrees(two_by_two, tmp_path, precision, settings, tolerance):
    model = copy.deepcopy(two_by_two)
    model.info["input_names"] = [HOSTILE, "flow"]
    if settings:
        model.input_transform, model.output_transform = dead_time_of([0.3, 0.2]), logarithm_of([1])
    limits = {"input_limits": (-0.6, 0.6), "move_limits": 0.3, "output_limits": {0: (None, 0.35)}}
    mpc = kbr.MPC(model, STEP, 6, **limits, **settings)
    _, source = kbr.export.to_c(mpc, tmp_path, name="plant", precision=precision)
    (tmp_path / "main.c").write_text(MAIN)
    subprocess.run(["cc", *STRICT, source, "main.c", "-lm", "-o", "main"], cwd=tmp_path, check=True)
    given, expected = recorded(mpc, **settings)
    printed = np.loadtxt(subprocess.check_output([tmp_path / "main"], input=given.tobytes()).splitlines())
    differences = abs(printed - expected)[:, :2]
    assert np.quantile(differences, 0.9) < tolerance
    assert differences.max() < 10 * tolerance, "rounding may change when an iteration stops"
    assert (printed[:, 2] == expected[:, 2]).mean() > 0.95
    assert abs(printed[:, :2]).max() <= 0.6


@pytest.mark.parametrize("version", ["2.0", "3.0"])
def test_fmpy_validates_and_runs_the_fmu(two_by_two, tmp_path, version):
    mpc = kbr.MPC(two_by_two, STEP, 6, measured="flow")
    path = str(kbr.export.to_fmu(mpc, tmp_path / "controller.fmu", fmi_version=version))
    assert validate_fmu(path) == []
    (given, expected), names = recorded(mpc, ["flow"]), ["level", "purity", "level_ref", "purity_ref", "flow"]
    given = given[:7]  # FMPy cannot interpolate across the NaN that follows
    inputs = np.rec.fromarrays([STEP * np.arange(len(given)), *given[:, :5].T], names=["time", *names])
    result = fmpy.simulate_fmu(path, input=inputs, stop_time=inputs.time[-1], output_interval=STEP)
    np.testing.assert_allclose(result["heat"][1:], expected[: len(given) - 1, 0], atol=1e-7)
