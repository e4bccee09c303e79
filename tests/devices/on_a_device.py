"""What must hold on a GPU. `test_devices.py` runs these in a process of their own, and so does `make gpu`.

Without CUDA they run on an imitation. The answers are those of the CPU.
"""

import copy
import importlib

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from conftest import BRIEF, U_TEST, T, U, cascade_rates, make_cascade
from torch.func import functional_call
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import kbrtorch as kbr
from kbrtorch.cli import main
from kbrtorch.fields.sketch import Sketch
from kbrtorch.support import devices

DEVICE = torch.device("cuda", 0) if torch.cuda.is_available() else importlib.import_module("imitation").DEVICE
SHORT, FEW = T[:21], U[:8, :21]
GLOBAL_RATE = torch.tensor([1.0, 2.0, 3.0], dtype=torch.float64, device=DEVICE)
RATE_ON_THE_CPU = GLOBAL_RATE.cpu()

pytestmark = pytest.mark.filterwarnings("error:A stage ran on the CPU", "error:Simulating in torch")


class Kernels(TorchDispatchMode):
    """Counts the operations that work on the device. A view needs none."""

    count = 0

    def __torch_dispatch__(self, operation, types, arguments=(), keywords=None):
        tensors = [each for each in tree_leaves(arguments) if isinstance(each, torch.Tensor)]
        self.count += not operation.is_view and any(each.device == DEVICE for each in tensors)
        return operation(*arguments, **keywords or {})


@pytest.fixture
def stages(monkeypatch):
    """Makes every stage large enough, and collects the type of the first argument of each that is sent."""
    sent, copy_on = [], devices.copy_on

    def recording(value, device, **options):
        if device == DEVICE and isinstance(value, tuple):
            sent.append(type(value[0]).__name__)
        return copy_on(value, device, **options)

    monkeypatch.setattr(devices, "copy_on", recording)
    monkeypatch.setattr(devices, "LEAST_NUMBERS", 1)
    monkeypatch.setattr(devices, "LEAST_MULTIPLY_ADDS", 1)
    return sent


@pytest.fixture
def moved(model):
    return copy.deepcopy(model).to(DEVICE)


def assert_same(found, expected, tolerance=1e-9):
    """`found` must be on the device, and `expected` on the CPU."""
    assert found.device == DEVICE
    torch.testing.assert_close(found.detach().cpu(), expected.detach(), atol=tolerance, rtol=tolerance)


def assert_is_on_the_device(model):
    assert {each.device for each in (*model.parameters(), *model.buffers())} == {DEVICE}


def with_a_closure(device):
    rate = GLOBAL_RATE.to(device)
    return kbr.System(lambda x, u: rate * cascade_rates(x, u), lambda x: x[..., 2:], 3, 1, device=device)


def global_rates(x, u):
    return GLOBAL_RATE * cascade_rates(x, u)


def rates_for_the_cpu(x, u):
    return RATE_ON_THE_CPU * cascade_rates(x, u)


def chain(n):
    return sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n)), np.eye(n, 1), np.eye(1, n, 2)


SYSTEMS = {
    "a closure": lambda: with_a_closure("cpu"),
    "stiff": lambda: kbr.System(
        lambda x, u: x.new_tensor([1, 1, 1e3]) * cascade_rates(x, u), torch.sin, 3, 1
    ),
    "sparse": lambda: kbr.systems.from_matrices(*chain(70), nonlinear=lambda x, u: -(x**3)),
    "linear": lambda: kbr.systems.from_matrices(*chain(8), E=np.diag([1.0] * 7 + [0])),
    "second order": lambda: kbr.systems.from_second_order(
        np.eye(4), np.eye(4), -chain(4)[0], *chain(4)[1:], nonlinear=lambda q, v, u: -(q**3)
    ),
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_large_stages_run_on_the_device_and_give_the_same_model(name, stages):
    system, settings = SYSTEMS[name](), BRIEF | {"order": 2, "iterations": 0, "varied_runs": 0}
    settings["gramian_samples"] = 30
    expected = kbr.reduce(system, SHORT, FEW, **settings)
    assert not stages
    found = kbr.reduce(system, SHORT, FEW, device=DEVICE, **settings)
    assert {type(system).__name__, "Samples", "Tensor"} <= set(stages)
    assert "Equations" in stages or system.is_linear
    ours, theirs = (each.simulate(SHORT, FEW).y for each in (found, expected))
    assert kbr.relative_error(ours, theirs) < 1e-3


def test_a_small_problem_leaves_the_device_alone():
    expected = kbr.reduce(with_a_closure("cpu"), SHORT, FEW, order=2, **BRIEF)
    system, inputs = with_a_closure(DEVICE), (SHORT.to(DEVICE), FEW.to(DEVICE))
    with Kernels() as kernels:
        found = kbr.reduce(system, *inputs, order=2, **BRIEF)
    assert kernels.count < 50  # the copies alone
    assert_is_on_the_device(found)
    assert_same(found.simulate(*inputs).y, expected.simulate(SHORT, FEW).y)


def test_f_may_read_a_global_tensor_on_the_device():
    system = kbr.System(global_rates, lambda x: x[..., 2:], 3, 1, device=DEVICE)
    settings = BRIEF | {"order": 2, "iterations": 0, "varied_runs": 0}
    found, expected = (kbr.reduce(each, SHORT, FEW, **settings) for each in (system, with_a_closure("cpu")))
    assert_same(found.simulate(SHORT, FEW).y, expected.simulate(SHORT, FEW).y, 1e-4)


def test_the_cpu_takes_over_where_f_cannot_run_on_the_device(stages):
    system = kbr.System(rates_for_the_cpu, lambda x: x[..., 2:], 3, 1)
    with devices.offloading_to(DEVICE), pytest.warns(UserWarning, match="ran on the CPU.*global tensors"):
        found = system.simulate(SHORT, FEW)
    assert torch.equal(found.y, system.simulate(SHORT, FEW).y)


def test_a_run_that_blows_up_there_is_reported_as_such(stages):
    system = kbr.systems.from_matrices([[50]], [[1]], [[1]])
    with devices.offloading_to(DEVICE), pytest.raises(kbr.SimulationError):
        system.simulate([0, 5], [[4], [4]])
    assert stages


def test_numpy_code_stays_on_the_cpu(stages):
    system = kbr.systems.from_numpy(lambda t, x, u: u - x, lambda x: x, 1, 1)
    with devices.offloading_to(DEVICE):
        system.simulate(SHORT, FEW)
    assert not stages


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_snapshots_are_compressed_there(stages, dtype):
    random = np.random.default_rng(0)
    x = (random.normal(size=(40, 12)) * 0.5 ** np.arange(12) @ random.normal(size=(12, 300))).astype(dtype)
    x.flags.writeable = False

    def sketch():
        return Sketch.of(x[:25], 8).merged(Sketch.of(x[25:], 8), 8)

    expected = sketch()
    with devices.offloading_to(DEVICE):
        found = sketch()
    assert len(stages) == 3
    assert found.rows.dtype == dtype
    np.testing.assert_allclose(found.mix @ found.rows, expected.mix @ expected.rows, atol=1e-5)
    np.testing.assert_allclose(found.lost, expected.lost, atol=1e-6)
    np.testing.assert_allclose(found.lost_by_entry, expected.lost_by_entry, atol=1e-6)


@pytest.mark.parametrize("kind", ["logs", "states", "field"])
def test_recordings_on_the_device_give_a_model_there(cascade, kind, tmp_path):
    runs = cascade.simulate(T[:41], U[:10, :41])
    signals = {"logs": {"y": runs.y}, "states": {"y": runs.y, "x": runs.x}, "field": {"x": runs.x}}[kind]
    own = kbr.Trajectories(runs.t, runs.u, **signals)
    theirs = kbr.Trajectories(runs.t.to(DEVICE), runs.u.to(DEVICE), **devices.copy_on(signals, DEVICE))
    expected, found = (kbr.reduce(each, test=each, order=2, **BRIEF) for each in (own, theirs))
    assert_is_on_the_device(found)
    run, true = found.simulate(theirs.t, theirs.drive), expected.simulate(own.t, own.u)
    assert_same(run.z, true.z)
    if kind == "field":
        assert_same(found.decode(run.z, run.u), expected.decode(true.z, true.u))
        at = found.best_sensors(1)
        assert_same(found.observing(at).simulate(own.t, own.u).y, expected.decode(true.z, true.u, at))
    found.save(tmp_path / "model")
    assert torch.equal(kbr.load(tmp_path / "model").simulate(own.t, own.u).z, true.z)


def test_a_model_on_the_device_runs_in_c(model, moved):
    y = model.simulate(T, U_TEST).y
    calls = [
        lambda of, on: of.simulate(on(T), on(U_TEST[0])),
        lambda of, on: of.simulate(T, kbr.signals.Sine(0.5, on(T[5])), x0=on(T[:3]), uncertainty=True),
        lambda of, on: of.simulate(T, lambda t: on(T[5]) * t.sin(), y_start=on(y[0, :9])),
        lambda of, on: of.filter(on(T), on(U_TEST), on(y), noise=on(T[1])),
    ]
    for call in calls:
        found, expected = call(moved, lambda each: each.to(DEVICE)), call(model, lambda each: each)
        for name, values in vars(expected).items():
            if values is not None:
                assert_same(getattr(found, name), values)
    with Kernels() as kernels:
        calls[0](moved, lambda each: each)
    assert kernels.count < 10


def test_every_change_of_its_weights_is_seen(model, moved):
    changes = [
        lambda of: of.output_map.weight.data.mul_(1.1),
        lambda of: of.load_state_dict(
            {name: 1.01 * each for name, each in of.named_parameters()}, strict=False
        ),
        lambda of: setattr(of, "delays", [0.3]),
        lambda of: of.float(),
    ]
    for change in changes:
        before = moved.simulate(T, U_TEST).y.cpu()
        change(model)
        change(moved)
        assert_same(moved.simulate(T, U_TEST).y, model.simulate(T, U_TEST).y)
        assert not torch.equal(before, model.simulate(T, U_TEST).y.double())


def gradients(model, loss, order=1):
    """By the inputs, the start and the weights."""
    rest = model.envelope.z_rest
    u, z0 = (each.to(rest).clone().requires_grad_() for each in (U_TEST[:2, :11], T[1:3]))
    leaves = [u, z0, *model.trained_leaves()]
    found = torch.autograd.grad(loss(model, u, z0), leaves, create_graph=order > 1, materialize_grads=True)
    return found if order == 1 else torch.autograd.grad(found[0].square().sum(), leaves)


def rolled_out(way, **start):
    def loss(model, u, z0):
        run = model.rollout(T[:11], u, sensitivities=way, **start or {"z0": z0})
        return run.y.square().sum()

    return loss


def stepped(model, u, z0):
    z, _ = model.step(z0, u[0, 0], 0.1)
    return model.step(z, u[0, 1], 0.1)[1].sum()


@pytest.mark.parametrize(
    ("loss", "order"),
    [
        (rolled_out("compiled"), 1),
        (rolled_out("compiled"), 2),
        (rolled_out("compiled", y_start=T[:5, None]), 1),
        (rolled_out("autograd"), 1),
        (stepped, 1),
    ],
)
def test_gradients_reach_the_device(model, moved, loss, order):
    for found, expected in zip(gradients(moved, loss, order), gradients(model, loss, order), strict=True):
        assert_same(found, expected, 1e-7)


def test_compiled_gradients_take_no_kernel_for_each_step(moved):
    u = U_TEST.to(DEVICE).requires_grad_()
    moved.simulate(T, u)
    with Kernels() as kernels:
        moved.rollout(T, u, sensitivities="compiled").y.sum().backward()
    assert kernels.count < len(T)


def test_two_functional_calls_keep_their_own_weights(model, moved):
    class Stepped(torch.nn.Module):
        def __init__(self, plant):
            super().__init__()
            self.plant = plant

        def forward(self, u, z0):
            return stepped(self.plant, u, z0)

    def loss(plant, u, z0):
        module = Stepped(plant)
        weights = [
            {name: gain * each for name, each in module.named_parameters() if "weight" in name}
            for gain in (1, 2)
        ]
        return sum(functional_call(module, each, (u, z0)) for each in weights)

    for found, expected in zip(gradients(moved, loss), gradients(model, loss), strict=True):
        assert_same(found, expected)


def penalty_for(device):
    z, target = T[1:3].to(device), T[9:10].to(device)
    return lambda model: 10 * (model.output(z) - target)


@pytest.mark.parametrize("train", [kbr.fine_tune, kbr.calibrate])
def test_training_gives_what_it_gives_on_the_cpu(model, moved, train):
    runs = kbr.System(lambda x, u: cascade_rates(x, 1.2 * u), make_cascade().h, 3, 1).simulate(
        T[:41], U[:5, :41]
    )
    options = {"iterations": 3} if train is kbr.fine_tune else {"test": runs}
    expected = train(model, runs, penalties=[penalty_for("cpu")], **options)
    found = train(moved, runs.to(DEVICE), penalties=[penalty_for(DEVICE)], **options)
    assert_is_on_the_device(found)
    assert_same(found.simulate(T, U_TEST).y, expected.simulate(T, U_TEST).y, 1e-6)


def test_training_by_autograd_may_use_the_device(cascade, model, moved, stages):
    runs = cascade.simulate(SHORT, FEW)
    for each in (model, moved):
        kbr.fine_tune(each, runs, iterations=1, sensitivities="autograd")
    assert "ReducedODE" in stages
    assert_same(moved.simulate(T, U_TEST).y, model.simulate(T, U_TEST).y, 1e-6)


def test_its_other_uses_agree_with_the_cpu(model, moved, tmp_path):
    assert repr(moved) == repr(model)
    assert_same(moved.steady_state(u=[0.5]).z, model.steady_state(u=[0.5]).z)
    assert_same(moved.linearize().A, model.linearize().A)
    np.testing.assert_allclose(moved.stepper(0.1).step([1]), model.stepper(0.1).step([1]))
    np.testing.assert_allclose(*(each.estimator(0.1).correct([0.1], [0]) for each in (moved, model)))
    loops = [
        kbr.closed_loop(plant, kbr.MPC(of, 0.06), SHORT, reference=0.2)
        for of, plant in [
            (model, model),
            (moved, moved),
            (model, make_cascade()),
            (moved, make_cascade(device=DEVICE)),
        ]
    ]
    np.testing.assert_allclose([loops[1].y, loops[3].y], [loops[0].y, loops[2].y], atol=1e-6)
    plans = [kbr.MPC(of, 0.06).plan(of.envelope.z_rest, [0.2]) for of in (moved, model)]
    assert_same(plans[0].u, plans[1].u)
    for name, of in {"moved": moved, "own": model}.items():
        kbr.export.to_c(of, tmp_path / name)
    assert (tmp_path / "moved/model.c").read_text() == (tmp_path / "own/model.c").read_text()


def test_the_building_blocks_work_where_their_tensors_are():
    found, expected = (kbr.balance(make_cascade(device=each), SHORT) for each in (DEVICE, "cpu"))
    assert_same(found.singular_values[:3], expected.singular_values[:3], 1e-6)
    z = U[:4].reshape(-1, 2)
    fits = [kbr.regression.fit_rls(each, each.sin(), centres=10).function for each in (z.to(DEVICE), z)]
    assert_same(fits[0](z.to(DEVICE), z[:, :0].to(DEVICE)), fits[1](z, z[:, :0]), 1e-6)


def test_the_command_passes_its_device_on(stages, tmp_path):
    (tmp_path / "lag.py").write_text(
        f"import kbrtorch\nsystem = kbrtorch.System(lambda x, u: u - x, lambda x: x, 1, 1, device='{DEVICE}')"
    )
    source = [f"--system.source={tmp_path}/lag.py:system", "--inputs.runs=6", "--inputs.step=0.25"]
    inputs = ["--inputs.low=-1", "--inputs.high=1", "--inputs.horizon=5"]
    settings = [
        f"--reduce.{name}={value}" for name, value in (BRIEF | {"order": 1, "varied_runs": 0}).items()
    ]
    assert main(["train", *source, *inputs, *settings, f"--device={DEVICE}", f"--out={tmp_path}/run"]) == 0
    assert "System" in stages
