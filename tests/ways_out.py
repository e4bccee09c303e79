"""Every way of running a model, each held to `simulate`."""

import ctypes
import json
import subprocess

import control
import fmpy
import numpy as np
import onnxruntime
import pytest
import torch

import kbrtorch as kbr

STEP = 0.1
T = STEP * np.arange(51)


def in_c(model, u, folder):
    """Returns y and the field before each step."""
    kbr.export.to_c(model, folder, field=model.has_field)
    subprocess.run(["cc", "-shared", "-fPIC", "model.c", "-lm", "-o", "model.so"], cwd=folder, check=True)
    library, state = ctypes.CDLL(folder / "model.so"), ctypes.create_string_buffer(10**6)
    y, x = (
        np.zeros((len(u), model.n_outputs)),
        np.zeros((len(u), model.decoder.size if model.has_field else 0)),
    )
    library.model_init(state)
    for held, outputs, field in zip(u, y, x, strict=True):
        library.model_output(state, held.ctypes, outputs.ctypes)
        if model.has_field:
            library.model_field(state, held.ctypes, field.ctypes)
        assert library.model_step(state, held.ctypes, ctypes.c_double(STEP)) >= 0
    return y, x


def in_onnx_and_casadi(model, u, folder):
    """Yields y and any field, from each."""
    options = {"field": model.has_field}
    session = onnxruntime.InferenceSession(kbr.export.to_onnx(model, folder / "model.onnx", STEP, **options))
    start = json.loads(session.get_modelmeta().custom_metadata_map["z_rest"])
    z, rows = np.array([start]), []
    for held in u:
        z, *results = session.run(None, {"z": z, "u": held[None]})
        rows.append(results)
    yield [np.vstack(each) for each in zip(*rows, strict=True)]
    yield [
        each.full().T
        for each in kbr.export.to_casadi(model, STEP, **options).mapaccum(len(u))(start, u.T)[1:]
    ]


def in_an_fmu(model, u, folder):
    path = kbr.export.to_fmu(model, folder / "model.fmu")
    unit = fmpy.instantiate_fmu(
        fmpy.extract(path, folder / "fmu"), fmpy.read_model_description(path), "CoSimulation"
    )
    unit.setupExperiment()
    unit.enterInitializationMode()
    unit.exitInitializationMode()
    y = []
    for k, held in enumerate(u):
        unit.setReal([0, 1], held.tolist())
        y.append(unit.getReal(list(range(2, 2 + model.n_outputs))))
        unit.doStep(k * STEP, STEP)
    return y


def check_gradients(model, u):
    direction = np.random.default_rng(0).normal(size=u.shape)
    for start in ({}, {"y_start": model.simulate(T[:12], u[:12]).y * 1.01}):
        ahead, behind = (
            model.simulate(T[: len(u)], u + each * direction, **start).y.sum() for each in (1e-4, -1e-4)
        )
        for way in ("autograd", "compiled"):
            given = torch.tensor(u, requires_grad=True)
            model.rollout(T[: len(u)], given, sensitivities=way, **start).y.sum().backward()
            assert np.vdot(given.grad.numpy(), direction) == pytest.approx(
                float(ahead - behind) / 2e-4, rel=2e-3, abs=1e-3
            )


def check_exports(model, u, tmp_path):
    expected = model.simulate(T, u)
    stepper, wanted = (
        model.stepper(STEP),
        [expected.y, *([model.decode(expected.z, u)] if model.has_field else [])],
    )
    stepped = np.array([stepper.step(held) for held in u[:-1]])
    torch.testing.assert_close(torch.tensor(stepper.z), expected.z[-1])
    if not model.output_map.n_inputs:
        np.testing.assert_allclose(stepped, expected.y[1:], atol=1e-8)
    response = control.input_output_response(kbr.export.to_control(model, STEP), T, u.T).outputs.T
    exports = [
        in_c(model, u, tmp_path),
        *in_onnx_and_casadi(model, u, tmp_path),
        [in_an_fmu(model, u, tmp_path)],
        [response],
    ]
    for results in exports:
        for found, true in zip(results, wanted, strict=False):
            np.testing.assert_allclose(found, true, atol=1e-7, rtol=1e-7)
