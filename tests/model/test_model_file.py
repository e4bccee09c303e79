import copy
import json
import resource
import signal
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
import safetensors.torch
import torch
from conftest import ROOT, U_TEST, T
from hypothesis import example, given, settings
from hypothesis import strategies as st

import kbrtorch as kbr
from kbrtorch import kernels
from kbrtorch.model.file import FORMAT_VERSION

FIXTURES = ROOT / "tests" / "fixtures"


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_model_comes_back_whole(model, tmp_path, dtype):
    model.to(dtype).save(tmp_path / "model")
    loaded = kbr.load(tmp_path / "model")
    torch.testing.assert_close(loaded.state_dict(), model.state_dict(), rtol=0, atol=0)
    assert torch.equal(
        loaded.simulate(T, U_TEST, x0=[0.1, 0, 0]).y, model.simulate(T, U_TEST, x0=[0.1, 0, 0]).y
    )
    assert (loaded.info, repr(loaded)) == (model.info, repr(model))


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_files_of_every_released_format_still_open(version):
    for name, expected in json.loads((FIXTURES / f"format-{version}.json").read_text()).items():
        model = kbr.load(FIXTURES / f"format-{version}-{name}.safetensors")
        u = np.array([[1, 0.5], [-0.5, 0.5], [0, 0.5]])[:, : model.n_inputs]
        result = model.simulate([0, 0.2, 0.5], u, x0=[0.1, 0, 0])
        np.testing.assert_allclose(result.y[:, 0], expected, rtol=1e-7)
        assert "singular_values" in kbr.report.figures(model)
        if version > 1:
            assert model.simulate([0, 0.2], u[[0, 0]], uncertainty=True).std[-1, 0] > 0


def test_decoders_of_every_format_give_the_states_that_they_did():
    for name, expected in json.loads((FIXTURES / "decoders.json").read_text()).items():
        model = kbr.load(FIXTURES / f"{name}.safetensors")
        np.testing.assert_allclose(model.decode([0.3, -0.2])[:3], expected, rtol=1e-8)
        np.testing.assert_allclose(model.observing([0]).output([0.3, -0.2]).detach(), expected[:1], rtol=1e-8)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda content: content[:-9], "cut short"),
        (lambda content: b"", "cut short"),
        (lambda content: content[:-9] + bytes([content[-9] ^ 1]) + content[-8:], "checksum"),
        (lambda content: content.replace(b'y_scale":{"dtype":"F64"', b'y_scale":{"dtype":"I64"'), "damaged"),
        (lambda content: safetensors.torch.save({"w": torch.ones(2)}), "no kbrtorch model"),
        (
            lambda content: content.replace(
                b'"format_version":"%d"' % FORMAT_VERSION, b'"format_version":"9"'
            ),
            "format 9.*Upgrade",
        ),
    ],
)
def test_bad_files_are_explained(model, tmp_path, damage, message):
    model.save(path := tmp_path / "model")
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(ValueError, match=message):
        kbr.load(path)


def reloaded(model, tmp_path, name, change):
    model = copy.deepcopy(model)
    owner, _, key = name.rpartition(".")
    old = getattr(part := model.get_submodule(owner), key)
    setattr(part, key, type(old)(change(old.data)) if isinstance(old, torch.nn.Parameter) else change(old))
    model.save(tmp_path / "model")
    return kbr.load(tmp_path / "model")


def test_no_tensor_may_lack_a_row_or_a_column(tmp_path):
    model = kbr.load(FIXTURES / "format-2-directions.safetensors")
    for name, values in model.state_dict().items():
        for axis in (k for k, size in enumerate(values.shape) if size and (name, k) != ("bands.draws", 0)):
            if axis == 0 or not name.endswith("vectors"):  # directions may leave out the last terms
                with pytest.raises(ValueError, match="whole model"):
                    reloaded(
                        model,
                        tmp_path,
                        name,
                        partial(torch.narrow, dim=axis, start=1, length=values.shape[axis] - 1),
                    )


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("envelope.stages", lambda old: 10 * old),
        ("envelope.max_step", lambda old: -old),
        ("envelope.u_scale", lambda old: 0 * old),
        ("envelope.z_limits", lambda old: old.flip(0)),
        ("states", lambda old: old.with_order(9)),
        ("output_map.weight", lambda old: old + torch.inf),
        ("noise.sensors", lambda old: old - 1),
        ("delays", lambda old: [-1.0]),
    ],
)
def test_values_that_c_relies_on_are_checked(model, tmp_path, name, change):
    with pytest.raises(ValueError, match=name.removesuffix(".sensors")):
        reloaded(model, tmp_path, name, change)


def test_a_full_disk_harms_no_earlier_model(model, tmp_path):
    model.save(path := tmp_path / "model")
    earlier, limits = path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    try:
        with pytest.raises(OSError, match="earlier file there is unchanged"):
            model.float().save(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [earlier]


def test_being_killed_in_mid_save_harms_no_earlier_model(model, tmp_path):
    model.save(path := tmp_path / "model")
    earlier = path.read_bytes()
    code = "import os, sys, kbrtorch as k; os.fsync = lambda _: os.kill(os.getpid(), 9)\n"
    code += "k.load(sys.argv[1]).float().save(sys.argv[1])"
    assert subprocess.run([sys.executable, "-c", code, path], check=False).returncode == -signal.SIGKILL
    assert path.read_bytes() == earlier


def test_a_changed_type_is_noticed_in_format_1_too(tmp_path):
    content = (FIXTURES / "format-1-projected.safetensors").read_bytes()
    (tmp_path / "model").write_bytes(content.replace(b'y_scale":{"dtype":"F64"', b'y_scale":{"dtype":"I64"'))
    with pytest.raises(ValueError, match="damaged"):
        kbr.load(tmp_path / "model")


SCALES = st.floats(1e-3, 1e3) | st.lists(st.floats(0.1, 10), min_size=2, max_size=2)
KERNELS = st.recursive(
    st.builds(kernels.Constant, st.floats(1e-6, 1e6))
    | st.builds(kernels.Linear, SCALES)
    | st.builds(kernels.Gaussian, SCALES)
    | st.builds(kernels.Polynomial, st.integers(1, 4), SCALES)
    | st.builds(kernels.Matern, st.sampled_from([0.5, 1.5, 2.5]), SCALES),
    lambda parts: st.builds(kernels.Sum, parts, parts) | st.builds(kernels.Product, parts, parts),
    max_leaves=6,
)


@given(KERNELS)
@example(kernels.Constant(2) * kernels.Gaussian(2))
@example((kernels.Constant(2) + kernels.Constant(3)) * (kernels.Constant(1) + kernels.Linear()))
@settings(max_examples=60)
def test_any_kernel_survives_the_file(with_centres, tmp_path_factory, kernel):
    model, path = copy.deepcopy(with_centres), tmp_path_factory.getbasetemp() / "kernel"
    model.closure.regression.sections.kernel = kernel
    model.save(path)
    points, loaded = model.closure.regression.centres, kbr.load(path).closure.regression.kernel
    torch.testing.assert_close(loaded(points, points), kernel(points, points), rtol=1e-13, atol=0)


def test_a_twin_of_a_field_that_format_3_could_not_open_has_bands():
    twin = kbr.load(FIXTURES / "format-3-field-twin.safetensors")
    run = twin.observing([1]).simulate([0, 0.2, 0.5], [1, 1, 1], uncertainty=True)
    assert 0 < run.std[-1] < run.y[-1]


def test_a_positive_field_of_format_3_decodes_to_its_values():
    model = kbr.load(FIXTURES / "format-3-positive-field.safetensors")
    run = model.simulate([0, 0.2, 0.5], [1, 1, 1])
    torch.testing.assert_close(model.decode(run.z, run.u), run.y, rtol=0.02, atol=0)
    torch.testing.assert_close(model.decode(model.encode(run.y), run.u), run.y, rtol=0.02, atol=0)
