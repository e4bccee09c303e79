"""An FMU's Windows and ARM binaries, and a controller's firmware, in emulators. `make binaries` runs this."""

import os
import shutil
import subprocess
import sys
import zipfile

import fmpy
import numpy as np
import pytest
from benchmarks import cortex_m4
from conftest import U_TEST, T

import kbrtorch as kbr

IMPORTER = r"""
#include <stdbool.h>
#include <stdio.h>
#ifdef _WIN32
#include <windows.h>
#define dlopen(path, flags) LoadLibraryA(path)
#define dlsym GetProcAddress
#else
#include <dlfcn.h>
#endif
#define CALL(result, name, types) ((result (*) types)(void *)dlsym(library, name))
typedef void *p;

int main(int count, char **words) { /* the library, its GUID, and the length of a step */
    p library = dlopen(words[1], RTLD_NOW), unit;
    unsigned input = 0, output = 1;
    double u, y, step, t = 0, reached;
    bool flags[3];
    int status = 0;
    if (!library || sscanf(words[3], "%lf", &step) != 1) return 2;
#if VERSION == 2
    unit = CALL(p, "fmi2Instantiate", (p, int, p, p, p, int, int))("unit", 1, words[2], 0, 0, 0, 0);
#else
    unit = CALL(p, "fmi3InstantiateCoSimulation", (p, p, p, bool, bool, bool, bool, p, size_t, p, p, p))(
        "unit", words[2], 0, 0, 0, 0, 0, 0, 0, 0, 0, 0);
#endif
    for (; unit && status < 2 && scanf("%lf", &u) == 1; t += step) {
#if VERSION == 2
        status |= CALL(int, "fmi2SetReal", (p, p, size_t, p))(unit, &input, 1, &u);
        status |= CALL(int, "fmi2GetReal", (p, p, size_t, p))(unit, &output, 1, &y);
        status |= CALL(int, "fmi2DoStep", (p, double, double, int))(unit, t, step, 1);
#else
        status |= CALL(int, "fmi3SetFloat64", (p, p, size_t, p, size_t))(unit, &input, 1, &u, 1);
        status |= CALL(int, "fmi3GetFloat64", (p, p, size_t, p, size_t))(unit, &output, 1, &y, 1);
        status |= CALL(int, "fmi3DoStep", (p, double, double, bool, p, p, p, p))(
            unit, t, step, 1, flags, flags + 1, flags + 2, &reached);
#endif
        printf("%.17g\n", y);
    }
    return !unit || status > 1;
}
"""
WINE = {"WINEDEBUG": "-all", "WINEDLLOVERRIDES": "mscoree=;mshtml="}  # it would offer to download those
EMULATORS = {
    "x86_64-windows": ["wine"],
    "aarch64-linux": ["qemu-aarch64", "-L", "/usr/aarch64-linux-gnu"],
}


@pytest.mark.parametrize(("version", "stiff"), [(2, False), (3, True)])
@pytest.mark.parametrize("platform", EMULATORS)
def test_a_foreign_binary_steps_as_simulate_does(model, tmp_path, tmp_path_factory, platform, version, stiff):
    assert shutil.which(EMULATORS[platform][0]), (
        "On Debian: apt install wine wine64 qemu-user libc6-arm64-cross"
    )
    model.envelope.stiff.fill_(stiff)
    path = kbr.export.to_fmu(model, tmp_path / "plant.fmu", fmi_version=version, platforms=platform)
    folder = "win64" if (platform, version) == ("x86_64-windows", 2) else platform
    with zipfile.ZipFile(path) as archive:
        (library,) = (archive.extract(each, tmp_path) for each in archive.namelist() if f"/{folder}/" in each)
    (source := tmp_path / "importer.c").write_text(IMPORTER)
    build = [sys.executable, "-m", "ziglang", "cc", "-target", f"{platform}-gnu", f"-DVERSION={version}"]
    subprocess.run([*build, source, "-o", program := tmp_path / "importer.exe"], check=True)
    printed = subprocess.check_output(
        [*EMULATORS[platform], program, library, fmpy.read_model_description(path).guid, "0.06"],
        input=" ".join(map(repr, U_TEST[0, :, 0].tolist())),
        env=os.environ | WINE | {"WINEPREFIX": str(tmp_path_factory.getbasetemp() / "wine")},
        text=True,
        timeout=300,
    )
    expected = model.simulate(T, U_TEST[0]).y[:, 0]
    np.testing.assert_allclose(np.array(printed.split(), float), expected, rtol=0, atol=1e-10)


def test_a_controller_of_order_six_fits_a_cortex_m4_and_agrees_with_python():
    plant, t = kbr.systems.catalogue.reactor(20), np.arange(120.0)
    model = kbr.reduce(plant, order=6, input_range=([0.05, 325], [0.15, 355]), horizon=80)
    mpc = kbr.MPC(model, 1, 20, move_limits=[(-0.02, -3), (0.02, 3)], output_limits={1: (None, 350)})
    run = kbr.closed_loop(plant, mpc, t, np.where(t[:, None] < 60, [450, 351], [600, 345]))
    found = cortex_m4.replay(mpc, run.y.numpy(), run.reference.numpy())
    print(
        f"{found.flash} bytes of flash, {found.ram} of RAM, {np.median(found.instructions):.0f} instructions"
    )
    assert found.flash < 64_000
    assert found.ram < 32_000
    assert (abs(found.u - run.u.numpy()) < 0.02 * model.envelope.u_scale.numpy()).all()
    assert (found.status == run.status).mean() > 0.95
