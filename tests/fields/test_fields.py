import copy
import ctypes
import json
import subprocess
import warnings

import dask.array
import h5py
import numpy as np
import onnxruntime
import pytest
import pyvista as pv
import torch
from conftest import grid
from distributed import Client, LocalCluster
from hypothesis import given
from hypothesis import strategies as st

import kbrtorch as kbr
from kbrtorch.cli import main
from kbrtorch.data import snapshots
from kbrtorch.data.snapshots import Snapshots
from kbrtorch.fields import coordinates
from kbrtorch.fields.compression import compress

T, PLACES = grid(5, 50), np.linspace(0, np.pi, 120)
U = kbr.random_inputs(T, -1, 1, 16, hold=(0.3, 1.5))
QUICK = {"order": 2, "effort": "quick", "iterations": 6}
LAGS = kbr.System(lambda z, u: torch.cat([u, z[..., :1]], -1) - z - z**3, lambda z: z, 2, 1)


def shape(z):
    """Two states bend into four modes, of which POD at order 2 loses a tenth."""
    amplitudes = np.concatenate([z, z[..., :1] ** 2 / 4, z[..., :1] * z[..., 1:] / 2], -1)
    return 300 + 50 * amplitudes @ np.sin(np.outer(range(1, 5), PLACES) + 0.3)


X = shape(LAGS.simulate(T, U).y.numpy())


def runs(first=0, last=12, x=X):
    return kbr.Trajectories(T, U[first:last], x=x[first:last])


def field_of(model, u=U[12:], **start):
    run = model.simulate(T, u, **start)
    return model.decode(run.z, run.u).numpy()


def error_of(model, true=X[12:], rest=300, u=U[12:]):
    return np.linalg.norm(field_of(model, u) - true) / np.linalg.norm(true - rest)


@pytest.fixture(scope="module")
def learned():
    return kbr.reduce(runs(), test=runs(12, 16), **QUICK)


@pytest.fixture
def model(learned):
    return copy.deepcopy(learned)


@given(st.integers(0, 99), st.sampled_from([np.float64, np.float32]), st.integers(8, 40))
def test_one_pass_finds_what_the_svd_does(seed, dtype, rows):
    random = np.random.default_rng(seed)
    x = ((random.normal(size=(3, 30, 40)) * 0.6 ** np.arange(40)) @ random.normal(size=(40, 90))).astype(
        dtype
    )
    with pytest.MonkeyPatch.context() as change:
        change.setattr(snapshots, "BLOCK_ROWS", rows)
        basis = compress([Snapshots.of(x)], 16)
    flat = x.reshape(90, 90).astype(float)
    values = np.linalg.svd(flat - flat.mean(0), compute_uv=False)
    found = np.linalg.norm(basis.coordinates, axis=0) / basis.gains
    np.testing.assert_allclose(found[:8], values[:8], rtol=2e-3)
    lost = np.square(basis.rest + basis.expand(basis.coordinates) - flat)
    assert lost.sum() < 3 * np.square(values[16:]).sum()
    assert basis.lost_by_entry.sum() * 90 == pytest.approx(lost.sum(), rel=0.3)


@given(st.integers(0, 99))
def test_evened_coordinates_keep_every_distance(seed):
    given = coordinates.principal(np.random.default_rng(seed).normal(size=(20, 5)) * [9, 3, 1, 0.1, 0.01])
    evened = coordinates.evened(given)
    np.testing.assert_allclose(evened @ evened.T, given @ given.T, atol=1e-9)
    assert np.ptp(np.linalg.norm(evened, axis=0)) < 1e-6


def test_a_nonlinear_decoder_beats_the_projection_and_reports_truly(model):
    info, misses = model.info, field_of(model) - X[12:]
    modes = np.linalg.svd(X[:12].reshape(-1, 120) - 300, full_matrices=False)[2][2:]
    projection = np.linalg.norm((X[12:] - 300) @ modes.T) / np.linalg.norm(X[12:] - 300)
    assert info["test_field_error"] == pytest.approx(error_of(model), rel=1e-3)
    assert info["test_field_error"] < projection / 5
    assert 0.6 < info["projection_error"] / projection < 1.6
    assert 1 / 3 < info["field_error"] / info["test_field_error"] < 3
    assert 1 / 4 < info["fields"]["x"]["worst_difference"] / abs(misses).max() < 4
    assert "POD projection" in repr(model)


def test_decoding_picks_entries_and_has_gradients_and_encoding_inverts_it(model):
    z = model.simulate(T, U[12]).z
    torch.testing.assert_close(model.decode(z, at=[7, -1]), model.decode(z)[:, [7, 119]])
    assert torch.autograd.gradcheck(lambda z: model.decode(z, at=slice(3)), z[20].clone().requires_grad_())
    later = model.simulate(T[20:], U[12, 20:], x0=X[12, 20])
    assert abs(model.decode(later.z).numpy() - X[12, 20:]).max() < 0.05 * abs(X[12] - 300).max()
    with pytest.raises(ValueError, match="no entry 120"):
        model.decode(z, at=[120])


def test_lazy_snapshots_compress_alike(tmp_path):
    np.save(tmp_path / "x.npy", X)
    with h5py.File(tmp_path / "x.h5", "w") as file:
        lazy = [
            np.load(tmp_path / "x.npy", "r"),
            file.create_dataset("x", data=X),
            dask.array.array(X),
            list(X),
        ]
        first, *others = (compress([kbr.Trajectories(T, U, x=x).snapshots], 8) for x in [X, *lazy])
    for each in others:
        np.testing.assert_allclose(each.coordinates[:, :4], first.coordinates[:, :4], atol=1e-9)


def test_a_nan_is_placed():
    x = X.copy()
    x[3, 17, 44] = np.nan
    with pytest.raises(ValueError, match="run 3, at sample 17 and entry 44"):
        kbr.reduce(runs(x=x), **QUICK)


def test_fields_in_their_own_units_count_alike():
    small = 1e-9 * (X[..., :60] - 300) ** 2
    both = kbr.Trajectories(T, U[:12], x={"p": 1e5 * X[:12].astype(np.float32), "c": small[:12]})
    model = kbr.reduce(both, **QUICK)
    guess = model.decode(model.simulate(T, U[12:]).z, at="c").numpy()
    assert np.linalg.norm(guess - small[12:]) < 0.2 * np.linalg.norm(small[12:])
    assert list(model.info["fields"]) == ["p", "c"]


def test_many_outputs_with_gaps_take_the_same_path():
    y = np.where(np.random.default_rng(0).random(X.shape) < 0.02, np.nan, X)[:12]
    model = kbr.reduce(kbr.Trajectories(T, U[:12], y), **QUICK)
    assert model.n_outputs == 120
    assert kbr.relative_error(model.simulate(T, U[12:]).y, X[12:], 300) < 0.04


def test_inputs_may_change_between_snapshots():
    coarse = [
        kbr.Trajectories(T[::2], kbr.signals.Sampled(T, u), x=x[::2]) for u, x in zip(U, X[:12], strict=False)
    ]
    assert error_of(kbr.reduce(coarse, **QUICK)) < 0.03


@pytest.mark.slow
def test_a_flow_that_leaves_an_unstable_rest_is_learned_from_records():
    """The Stuart–Landau equation, in closed form."""
    t, starts = np.linspace(0, 60, 301), np.random.default_rng(0).uniform([0.01, 0], [0.04, 6], (8, 2))
    size = (1 + (starts[:, :1] ** -2 - 1) * np.exp(-0.3 * t)) ** -0.5
    wave = size * np.exp(1j * (starts[:, 1:] + 1.2 * t + 2 * (0.15 * t - np.log(size / size[:, :1]))))
    x = shape(np.stack([wave.real, wave.imag], -1))
    model = kbr.reduce(kbr.Trajectories(t, None, x=x[:7]), **QUICK | {"iterations": 15})
    guess = model.decode(model.simulate(t, x0=x[7, 0]).z).numpy()
    assert np.linalg.norm(guess - x[7]) < 0.1 * np.linalg.norm(x[7] - 300)


def black_box():
    def run(t, u):
        z = [np.zeros(2)]
        for step, held in zip(np.diff(t), u[:, 0], strict=False):
            z.append(z[-1] + step * (np.array([held, z[-1][0]]) - z[-1] - z[-1] ** 3))
        z = np.array(z)
        return 300 + np.hstack([z, z**2]) @ np.sin(np.outer(range(1, 5), np.linspace(0, 3, 5000)))

    return kbr.systems.from_simulator(run, n_inputs=1)


@pytest.mark.slow
def test_dask_workers_simulate_and_compress_and_the_model_is_one_machines():
    def reduced(client):
        settings = QUICK | {"iterations": 0, "extra_runs": 0, "varied_runs": 3}
        return kbr.reduce(black_box(), T, U[:12], field=True, executor=client, **settings)

    def compressed(x):
        return compress([Snapshots.of(x)], 8).coordinates[:, :4]

    alone, options = reduced(None), {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, Client(cluster) as client:
        np.testing.assert_allclose(field_of(reduced(client)), field_of(alone), atol=1e-6)
        np.testing.assert_allclose(
            compressed(dask.array.from_array(X, (1, 20, 60))), compressed(X), atol=1e-9
        )
        tasks = client.run_on_scheduler(lambda dask_scheduler: str(dask_scheduler.transition_log))
    assert "merged" in tasks
    assert "sketch_block" in tasks
    assert error_of(alone, black_box().simulate(T, U[12:]).y.numpy()) < 0.25


@pytest.mark.slow
def test_a_system_gives_its_field_and_keeps_its_outputs():
    system = kbr.systems.catalogue.ladder(30)
    model = kbr.reduce(
        system,
        T,
        U[:12].abs(),
        field=True,
        extra_runs=0,
        varied_runs=0,
        **QUICK | {"order": 4, "iterations": 2},
    )
    true = system.simulate(T, U[12:].abs())
    assert error_of(model, true.x.numpy(), 0, true.u) < 0.03
    assert kbr.relative_error(model.simulate(T, true.u).y, true.y) < 0.03


def test_fine_tuning_keeps_the_decoder_in_step():
    rough = kbr.reduce(runs(0, 5), **QUICK | {"iterations": 0})
    before = error_of(rough)
    assert error_of(kbr.fine_tune(rough, runs(), iterations=8)) < before / 2
    assert 1 / 3 < rough.info["field_error"] / error_of(rough) < 3
    with pytest.warns(UserWarning, match="no snapshots"):
        kbr.fine_tune(seen := rough.observing([9]), kbr.Trajectories(T, U[:6], X[:6, :, 9:10]), iterations=1)
    assert "field_error" not in seen.info
    assert "field_error" in rough.info


def test_a_few_sensors_give_the_field_from_mid_run(model):
    sensors = model.best_sensors(2)
    assert set(model.best_sensors(2, among=range(5))) <= set(range(5))

    def miss(at):
        readings = X[12:, 20:, at] + np.random.default_rng(0).normal(0, 0.3, (4, 31, 2))
        estimate = model.observing(at).filter(T[20:], U[12:, 20:], readings, noise=0.3)
        return np.linalg.norm(model.decode(estimate.z, estimate.u).numpy() - X[12:, 20:])

    assert miss(sensors) < min(0.03 * np.linalg.norm(X[12:, 20:] - 300), miss([0, 1]) / 2)
    run = model.observing(sensors).simulate(T, U[12:], uncertainty=True)
    np.testing.assert_allclose(run.y, field_of(model)[..., sensors], atol=1e-8)
    assert (abs(run.y.numpy() - X[12:, :, sensors]) <= 2 * run.std.numpy() + 1e-9).mean() > 0.7


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("entries", [True, [5, 2]])
def test_c_onnx_and_casadi_give_the_field(model, entries, tmp_path):
    z, u = 3 * model.simulate(T, U[12]).z[30].numpy(), np.array([0.4])  # past the limits
    expected = model.decode(z, u, at=None if entries is True else entries)
    np.testing.assert_allclose(
        kbr.export.to_casadi(model, field=entries)(z=z, u=u)["x"].full()[:, 0], expected
    )
    graph = onnxruntime.InferenceSession(kbr.export.to_onnx(model, tmp_path / "m.onnx", 0.1, field=entries))
    np.testing.assert_allclose(graph.run(["x"], {"z": z[None], "u": u[None]})[0][0], expected)
    _, source = kbr.export.to_c(model, tmp_path, field=entries)
    strict = ["-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror", "-shared", "-fPIC"]
    subprocess.run(["cc", *strict, source, "-lm", "-o", tmp_path / "m.so"], check=True)
    x = np.empty(len(expected))
    ctypes.CDLL(tmp_path / "m.so").model_field(z.ctypes, u.ctypes, x.ctypes)  # a state begins with z
    np.testing.assert_allclose(x, expected)


def test_no_export_drops_the_field_in_silence(model, tmp_path):
    exports = [
        lambda model: kbr.export.to_c(model, tmp_path),
        lambda model: kbr.export.to_onnx(model, tmp_path / "m.onnx", 0.1),
        lambda model: kbr.export.to_fmu(model, tmp_path / "m.fmu"),
        kbr.export.to_casadi,
        kbr.export.to_control,
    ]
    for export in exports:
        with (
            warnings.catch_warnings(action="error"),
            pytest.raises(UserWarning, match="leaves out the field"),
        ):
            export(model)
    with warnings.catch_warnings(action="error"):
        assert kbr.export.to_control(model.observing([3, 4])).output_labels == ["x[3]", "x[4]"]


@pytest.mark.parametrize("sizes", [(12, 10, 1), (6, 5, 4), (120, 1, 1)])
def test_arrays_get_their_mesh_when_written_and_drawn(model, sizes, tmp_path):
    run, mesh = model.simulate(T[:3], U[12, :3]), pv.ImageData(dimensions=sizes)
    with pytest.raises(ValueError, match="no mesh"):
        kbr.export.to_mesh(model, run, tmp_path / "a.pvd")
    model.decoder.quantities[0]["name"] = name = '<T & "c">'
    written = kbr.read_fields(kbr.export.to_mesh(model, run, tmp_path / "a & b", mesh=mesh), name)
    torch.testing.assert_close((written.t, written.x), (run.t, model.decode(run.z, run.u)))
    model.decoder.mesh = torch.tensor(bytearray(written.snapshots.mesh), dtype=torch.uint8)
    model.decoder.quantities[0]["on"] = "points"
    true = kbr.report.figures(model)["field"].axes[0]
    drawn = true.collections[0].get_array() if sizes[1] > 1 else true.lines[0].get_ydata()
    assert (
        model.decoder.errors.example[0].min()
        <= drawn.min()
        < drawn.max()
        <= model.decoder.errors.example[0].max()
    )


@pytest.mark.slow
def test_the_command_goes_from_result_files_to_a_series(model, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for k in range(7):
        run = model.simulate(T[:30], U[k, :30])
        kbr.export.to_mesh(
            model, run, f"{'ab'[k == 6]}/run{k}.pvd", mesh=pv.ImageData(dimensions=(12, 10, 1))
        )
        np.savetxt(f"{'ab'[k == 6]}/run{k}.csv", np.c_[run.t, run.u], header="time valve", comments="")
    fields = {"files": "a/*.pvd", "test_files": "b/*.pvd", "inputs": "{name}.csv"}
    (tmp_path / "my.yaml").write_text(json.dumps({"fields": fields, "reduce": QUICK | {"iterations": 2}}))
    assert main(["train", "--config", "my.yaml", "--out", "out"]) == 0
    assert "Compressing 180 snapshots of 120 entries" in capsys.readouterr().err
    assert 'class="field"' in (tmp_path / "out" / "report.html").read_text()
    assert main(["simulate", "out/model.safetensors", "b/run6.csv", "new.pvd"]) == 0
    new, true = (kbr.read_fields(each).x - 300 for each in ("new.pvd", "b/run6.pvd"))
    error = json.loads((tmp_path / "out" / "metrics.json").read_text())["test_field_error"]
    assert float((new - true).norm() / true.norm()) == pytest.approx(error, rel=0.01)
    assert error < 0.1
    assert main(["export", "out/model.safetensors", "c", "--field", "--at", "3", "4"]) == 0
    assert "OUTPUTS 2\n" in (header := (tmp_path / "c" / "model.h").read_text())
    assert "ENTRIES 120" in header
