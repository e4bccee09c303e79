import copy
import os
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest
import scipy.signal
import torch
from conftest import BRIEF, ROOT, U_TEST, T, U, grid
from hypothesis import given
from hypothesis import strategies as st

import kbrtorch as kbr
from kbrtorch.backends.c import binding
from kbrtorch.backends.c.layout import Build
from kbrtorch.support import compiler


def assert_agree(model, t, u, **options):
    assert binding.find_runner(model) is not None
    with torch.no_grad():
        fast, slow = model.simulate(t, u, **options), model.rollout(t, u, **options)
    np.testing.assert_allclose(fast.y, slow.y, atol=1e-9, rtol=1e-9)
    np.testing.assert_allclose(fast.z, slow.z, atol=1e-9, rtol=1e-9)
    assert torch.equal(fast.outside, slow.outside)


@given(st.integers(0, 999), st.sampled_from([1, 3, 9]), st.booleans(), st.sampled_from(["hold", "linear"]))
def test_c_agrees_with_torch(trained, seed, runs, stiff, interpolation):
    random, model = np.random.default_rng(seed), copy.deepcopy(trained)
    model.envelope.stiff.fill_(stiff)
    t, u = random.uniform(0.01, 0.3, 8).cumsum(), random.normal(size=(runs, 8, 1))
    assert_agree(model, t, u, z0=3 * random.normal(size=(runs, 2)), interpolation=interpolation)


@given(st.integers(1, 4 * binding.LANES), st.integers(0, 999))
def test_each_run_of_a_batch_gets_its_own_outputs_and_flag(trained, runs, seed):
    u, wild = kbr.random_inputs(T, -0.2, 0.2, runs, seed=seed), seed % runs
    u[wild] = 50
    batch = trained.simulate(T, u)
    assert batch.outside.nonzero().tolist() == [[wild]]
    torch.testing.assert_close(batch.y, torch.stack([trained.simulate(T, each).y for each in u]))


def test_a_large_batch_with_its_sizes_compiled_in_agrees_with_single_runs(cascade):
    settings = {"dynamics_kernel": "polynomial(3)", "directions": 3, "iterations": 0}
    model, u = kbr.reduce(cascade, T, U, order=2, **BRIEF | settings), kbr.random_inputs(T, -6, 6, 301)
    assert binding.build_for(model, len(u), len(T)) == Build(binding.LANES, across_runs=True)
    with pytest.warns(kbr.ExtrapolationWarning):
        batch, singles = model.simulate(T, u).y, [model.simulate(T, each).y for each in u[::30]]
    torch.testing.assert_close(batch[::30], torch.stack(singles), rtol=1e-10, atol=1e-10)
    slopes = [
        torch.autograd.grad(model.rollout(T, each, sensitivities="compiled").y[0].sum(), each)[0][0]
        for each in (u[:runs].div(6).requires_grad_() for runs in (1, 301))
    ]
    torch.testing.assert_close(*slopes, rtol=1e-9, atol=1e-12)


def test_composed_kernels_with_several_inputs_and_outputs():
    system = kbr.System(
        lambda x, u: u.tanh() - x - x.flip(-1) ** 3 / 4,
        lambda x, u: torch.cat([x, x[..., :1] * u[..., 1:]], -1),
        2,
        2,
    )
    kernels = {
        "dynamics_kernel": "matern(1.5, [1, 2, 3, 4]) * polynomial(2, 3) + 0.5 * matern(0.5)",
        "output_kernel": "linear * gaussian(2) + matern(2.5)",
    }
    u = kbr.random_inputs(T, [-1, -1], [1, 1], 24)
    model = kbr.reduce(system, T, u, order=2, **BRIEF | kernels | {"iterations": 1})
    assert_agree(model, T, u[:5])
    assert_agree(model, T[:20], kbr.signals.Sine(1, [1, 0.5]))


def test_an_even_grid_in_float32_is_even_and_an_uneven_one_is_kept(model):
    torch.testing.assert_close(model.simulate(T.float(), U_TEST).t, T, rtol=0, atol=1e-14)
    uneven = T.float() ** 1.001
    assert torch.equal(model.simulate(uneven, U_TEST).t, uneven.double())


def test_a_very_wide_kernel_keeps_the_agreement(cascade):
    settings = BRIEF | {"dynamics_kernel": "gaussian(6)", "control_affine": True, "centres": 40}
    model = kbr.reduce(cascade, T, U, order=2, **settings | {"ridge": 1e-22, "iterations": 0})
    assert_agree(model, T, U[:3])


def test_threads_change_nothing(model):
    u = kbr.random_inputs(T, -1, 1, 203)
    alone = model.simulate(T, u).y
    torch.set_num_threads(2)
    try:
        assert torch.equal(model.simulate(T, u).y, alone)
    finally:
        torch.set_num_threads(1)


@pytest.mark.parametrize(
    "change",
    [
        lambda m: m.output_map.weight.data.mul_(2),
        lambda m: setattr(m.output_map.weight, "data", 2 * m.output_map.weight.data),
        lambda m: setattr(m.output_map, "weight", torch.nn.Parameter(2 * m.output_map.weight)),
    ],
)
def test_any_change_of_the_weights_is_noticed(model, change):
    before = model.simulate(T, U_TEST[0]).y
    change(model)
    torch.testing.assert_close(model.simulate(T, U_TEST[0]).y, 2 * before)


def test_a_stiff_model_is_exact_in_one_step_for_each_interval():
    matrices = np.diag([-1.0, -1e5]), np.array([[1], [1e5]]), np.ones((1, 2)), np.zeros((1, 1))
    model = kbr.reduce(kbr.systems.from_matrices(*matrices), T, U, order=2, effort="quick")
    expected = scipy.signal.lsim(matrices, U_TEST[0].numpy(), T.numpy(), interp=False)[1]
    assert model.envelope.max_step >= T[1]
    np.testing.assert_allclose(model.simulate(T, U_TEST[0]).y[:, 0], expected, atol=1e-6)


def test_the_stateful_stepper_follows_simulate(model):
    expected, stepper = model.simulate(T, U_TEST[0], x0=[0.1, 0, 0]).y.numpy(), model.stepper(0.06)
    outputs = [stepper.reset(x0=[0.1, 0, 0]), *(stepper.step(u) for u in U_TEST[0, :50])]
    with pytest.raises(ValueError, match="finite inputs"):
        stepper.step(np.nan)
    twin = copy.deepcopy(stepper)
    stepper.step(9.0)
    outputs += [twin.step(u) for u in U_TEST[0, 50:-1]]
    np.testing.assert_allclose(outputs, expected, atol=1e-10)
    assert stepper.outside
    assert twin.t == pytest.approx(6)


@pytest.mark.parametrize("is_windows", [False, True])
def test_windows_prefers_zig_to_the_compilers_on_the_path(monkeypatch, is_windows):
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setattr(compiler, "_IS_WINDOWS", is_windows)
    monkeypatch.setattr(compiler, "_complaint", lambda command: "")
    monkeypatch.setattr(compiler.importlib.util, "find_spec", lambda name: True)
    assert ("ziglang" in compiler.find_compiler()) == is_windows


def test_without_a_compiler_it_warns_once_and_uses_torch(model, monkeypatch, recwarn):
    expected = copy.deepcopy(model).simulate(grid(1, 5), torch.ones(6)).y
    monkeypatch.setattr(binding, "_has_warned_of_compiler", False)
    monkeypatch.setattr(binding, "_entry_point", binding._entry_point.__wrapped__)
    monkeypatch.setattr(binding, "load_library", lambda *source: compiler.find_compiler())
    monkeypatch.setattr(compiler.importlib.util, "find_spec", lambda name: None)
    monkeypatch.setenv("PATH", "")
    for _ in range(2):
        torch.testing.assert_close(model.simulate(grid(1, 5), torch.ones(6)).y, expected)
    assert ["Install gcc" in str(each.message) for each in recwarn] == [True]
    assert model.stepper(1).step(1) == pytest.approx(expected[-1].item(), abs=1e-4)


def load_in_processes(cache, count=1):
    code = "from kbrtorch.support.compiler import load_library\n"
    code += "exit(load_library('int f(void){return 7;}').f())"
    environment = os.environ | {"KBRTORCH_CACHE": str(cache)}
    processes = [
        subprocess.Popen([sys.executable, "-c", code], env=environment, cwd=ROOT) for _ in range(count)
    ]
    return [process.wait() for process in processes]


def test_the_cache_is_private_shared_safely_and_mends_itself(tmp_path):
    assert load_in_processes(tmp_path, 4) == [7] * 4
    (library,) = (tmp_path / "steppers").iterdir()
    assert library.parent.stat().st_mode & 0o077 == 0
    whole = library.read_bytes()
    library.write_bytes(whole[:2000])
    assert load_in_processes(tmp_path) == [7]
    assert library.stat().st_size == len(whole)


def test_an_unusable_or_public_cache_folder_is_passed_over(tmp_path):
    (tmp_path / "file").touch()
    assert load_in_processes(tmp_path / "file") == [7]
    (tmp_path / "steppers").mkdir()
    (tmp_path / "steppers").chmod(0o777)
    assert load_in_processes(tmp_path) == [7]
    assert not list((tmp_path / "steppers").iterdir())


def test_ctrl_c_ends_a_long_run_at_once(model):
    model.simulate(grid(1, 5), torch.ones(6))
    t, began = grid(2e9 * float(model.envelope.max_step), 10**5), time.process_time()  # minutes of work
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background ignores it
    try:
        threading.Timer(0.5, signal.raise_signal, [signal.SIGINT]).start()
        with pytest.raises(KeyboardInterrupt):
            model.simulate(t, torch.ones_like(t)[:, None])
    finally:
        signal.signal(signal.SIGINT, before)
    assert time.process_time() - began < 20
