import pickle

import meshes
import numpy as np
import pandas as pd
import pytest
import torch
from meshes import FLOW, HEAT, POINTS, TIMES

import kbrtorch as kbr
from kbrtorch.readers import on_mesh
from kbrtorch.support.meshes import unpacked

FORMATS = [
    meshes.pvd,
    meshes.frames,
    meshes.xdmf,
    meshes.vtkhdf,
    meshes.exodus,
    meshes.ensight,
    meshes.openfoam,
]


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("is_lazy", [False, True])
@pytest.mark.parametrize("write", FORMATS)
def test_every_format_gives_the_solvers_numbers_in_its_order(write, is_lazy, tmp_path, monkeypatch):
    monkeypatch.setattr(on_mesh, "_READ_AT_ONCE", 0 if is_lazy else 1000)
    fields = {"U": FLOW.reshape(4, 6)} | ({} if write is meshes.openfoam else {"t": HEAT})
    run = pickle.loads(pickle.dumps(kbr.read_fields(write(tmp_path), list(fields))))
    assert run.t.tolist() == TIMES.tolist()
    assert run.snapshots.is_portable == is_lazy
    np.testing.assert_allclose(run.x, np.hstack(list(fields.values())), rtol=1e-6)
    assert run.snapshots.quantities == [("U", 6, 3, "cells"), ("T", 12, 1, "points")][: len(fields)]
    np.testing.assert_allclose((mesh := unpacked(run.snapshots.mesh)).points, POINTS)
    np.testing.assert_allclose(mesh.cell_centers().points[:, 0], [0.5, 1.5])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda frame: frame.extract_cells(0), "frame10.vtu has 8 points and 1 cells, not 12 and 2"),
        (lambda frame: np.put(frame.cell_connectivity, 0, 0), "frame10.vtu joins its points anew"),
        (lambda frame: np.put(frame["T"], 7, np.nan), "T is nan in .*frame10.vtu, at point 7"),
        (lambda frame: frame.point_data.remove("T"), "No part of .*frame10.vtu has T"),
    ],
)
def test_a_bad_frame_is_named(change, message, tmp_path):
    def changed(k, frame):
        return (change(frame) or frame) if k == 2 else frame

    with pytest.raises(ValueError, match=message):
        kbr.read_fields(meshes.pvd(tmp_path, changed), "T")


def test_a_missing_or_cut_frame_is_named(tmp_path):
    path, frame = meshes.pvd(tmp_path), tmp_path / "frame10.vtu"
    with pytest.raises(ValueError, match="Pass step"):
        kbr.read_fields("*.vtu", "T")
    np.testing.assert_allclose(kbr.read_fields("*.vtu", "T", step=2).x, HEAT)
    frame.write_bytes(frame.read_bytes()[:-400])
    with pytest.raises(ValueError, match=r"frame10\.vtu cannot be read"):
        kbr.read_fields(path, "T")
    frame.unlink()
    with pytest.raises(FileNotFoundError, match=r"frame10\.vtu for t = 0\.2"):
        kbr.read_fields(path, "T")
    with pytest.raises(FileNotFoundError, match=r"missing between .*frame5\.vtu and .*frame15\.vtu"):
        kbr.read_fields("*.vtu", "T", step=2)


def test_points_that_move_are_told_of_and_can_be_a_field(tmp_path):
    path = meshes.pvd(tmp_path, lambda k, frame: frame.translate([k > 1, 0, 0]))
    with pytest.warns(UserWarning, match=r"moved in .*frame10\.vtu"):
        np.testing.assert_allclose(kbr.read_fields(path, "T").x, HEAT)
    assert kbr.read_fields(path, "Points").x[:, 0].tolist() == [2, 2, 3, 3]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "Say which field.*'T', 'U'"),
        ({"field": "p"}, "no field 'p'"),
        ({"field": "T", "located": "cells"}, "no field 'T' on its cells"),
        ({"field": "T", "inputs": np.ones(5)}, "4 frames of .*run.pvd"),
        ({"field": "T", "inputs": pd.DataFrame({"t": [0.3, 1], "a": [1, 2]})}, "begin no later"),
    ],
)
def test_bad_arguments_are_explained(arguments, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        kbr.read_fields(meshes.pvd(tmp_path), **arguments)


@pytest.mark.parametrize(
    ("text", "columns", "area"),
    [
        ("Time [s];Valve\n0;1,5\n0,1;2\n0,2;3\n0,5;4\n", None, 1.25),
        ("Valve,spare\n1.5,0\n2,0\n3,0\n4,0\n", "valve", 1.25),
        ("t,Valve\n0,1.5\n0.1,2\n0.2,3\n0.3,9\n0.4,3\n0.5,4\n", None, 1.85),
    ],
)
def test_inputs_come_from_a_table_at_its_own_rate(text, columns, area, tmp_path):
    (tmp_path / "inputs.csv").write_text(text)
    run = kbr.read_fields(meshes.pvd(tmp_path), "T", "inputs.csv", columns=columns)
    assert (run.u[:, 0].tolist(), run.input_names) == ([1.5, 2, 3, 4], ["Valve"])
    assert float(torch.dot(run.drive.grid.diff(), run.drive.pieces[0, :, 0, 0])) == pytest.approx(area)


@pytest.mark.parametrize(
    ("labels", "message"), [(["b [W]", "a [W]"], "by name"), (["a [kW]", "b [W]"], "unit")]
)
def test_tables_that_disagree_are_refused(labels, message, tmp_path):
    tables = (
        pd.DataFrame(np.c_[TIMES, HEAT[:, :2]], columns=["t", *each]) for each in (["a [W]", "b [W]"], labels)
    )
    with pytest.raises(ValueError, match=message):
        kbr.reduce([kbr.read_fields(meshes.pvd(tmp_path), "T", each) for each in tables], order=1)
