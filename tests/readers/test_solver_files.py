"""Result files as solvers really leave them: restarted, in parallel, and with fields at different times."""

import gzip
import shutil
from concurrent.futures import ThreadPoolExecutor

import meshes
import numpy as np
import pandas as pd
import pytest
from meshes import FLOW, HEAT, TIMES

import kbrtorch as kbr
from kbrtorch.readers import on_mesh

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def frame(value):
    grid = meshes.grid()
    grid.cell_data["T"] = np.full(2, float(value))
    return grid


def index(path, entries):
    rows = "".join(f'<DataSet timestep="{t}" part="{part}" file="{name}"/>' for t, part, name in entries)
    path.write_text(f"<VTKFile><Collection>{rows}</Collection></VTKFile>")
    return path


def first_entries(run):
    return run.x[:, 0].tolist()


@pytest.mark.parametrize(
    "name",
    [
        lambda k: f"run1.{k}",
        lambda k: f"T_{k * 2.5e-5:g}",
        lambda k: f"t{k / 4:g}_v2",
        lambda k: f"{k / 3:.2f}",
    ],
)
def test_frames_come_in_the_order_of_their_numbers(name, tmp_path):
    for k in range(12):
        frame(k).save(tmp_path / f"{name(k)}.vtu")
    assert first_entries(kbr.read_fields(tmp_path / "*.vtu", step=1)) == list(range(12))


def test_a_restart_replaces_the_abandoned_frames_and_an_unsorted_list_loses_none(tmp_path):
    entries = [(t, 0, f"{k}.vtu") for k, t in enumerate([0, 1, 2, 3, 1.9, 2.8])]
    for k in range(6):
        frame(k).save(tmp_path / f"{k}.vtu")
    with pytest.warns(UserWarning, match="falls from 3 to 1.9, as after a restart"):
        assert first_entries(kbr.read_fields(index(tmp_path / "a.pvd", entries))) == [0, 1, 4, 5]
    with pytest.warns(UserWarning, match="sorted by their times"):
        assert first_entries(kbr.read_fields(index(tmp_path / "b.pvd", entries[3::-1]))) == [0, 1, 2, 3]
    with pytest.raises(ValueError, match=r"a\.pvd is a whole series"):
        kbr.read_fields(tmp_path / "*.pvd", step=1)


def test_ghost_cells_are_left_out(tmp_path):
    entries = [(t, rank, f"{t}_{rank}.vtu") for t in range(2) for rank in range(2)]
    for t, rank, name in entries:
        grid, is_ghost = frame(0), np.arange(2) != rank
        grid.cell_data.update(
            {"vtkGhostType": is_ghost.astype(np.uint8), "T": (10 * t + rank + 1.0) * ~is_ghost}
        )
        grid.save(tmp_path / name)
    assert kbr.read_fields(index(tmp_path / "run.pvd", entries)).x.tolist() == [[1, 2], [11, 12]]


def xdmf(path, **fields):
    """As dolfinx writes it. Each field has pairs of a time and a value."""

    def item(shape, text, kind="Float"):
        return (
            f'<DataItem Dimensions="{shape}" NumberType="{kind}" Precision="8" Format="XML">{text}</DataItem>'
        )

    mesh = f'<Topology TopologyType="Triangle" NumberOfElements="1">{item("1 3", "0 1 2", "Int")}</Topology>'
    mesh += f'<Geometry GeometryType="XY">{item("3 2", "0 0 1 0 0 1")}</Geometry>'
    link = '<xi:include xpointer="xpointer(/Xdmf/Domain/Grid[1]/*[self::Topology or self::Geometry])"/>'
    grids = f'<Grid Name="mesh">{mesh}</Grid>'
    for name, pairs in fields.items():
        values = (
            f'<Time Value="{t}"/><Attribute Name="{name}">{item(3, f"{v} 0 0")}</Attribute>' for t, v in pairs
        )
        frames = "".join(f'<Grid Name="{name}">{link}{each}</Grid>' for each in values)
        grids += f'<Grid Name="{name}" GridType="Collection" CollectionType="Temporal">{frames}</Grid>'
    path.write_text(f'<Xdmf xmlns:xi="https://www.w3.org/2001/XInclude"><Domain>{grids}</Domain></Xdmf>')
    return path


def test_xdmf_fields_each_have_their_own_times(tmp_path):
    file = xdmf(tmp_path / "run.xdmf", u=[(t, t) for t in range(5)], p=[(2, 20), (4, 40)])
    assert first_entries(kbr.read_fields(file, "u")) == [0, 1, 2, 3, 4]
    assert kbr.read_fields(file, ["u", "p"]).x[:, ::3].tolist() == [[2, 20], [4, 40]]
    with pytest.warns(UserWarning, match="restart"):
        run = kbr.read_fields(xdmf(file, u=[(0, 0), (1, 1), (2, 2), (1, 10), (1.5, 15)]))
    assert first_entries(run) == [0, 10, 15]


def test_a_file_that_crashes_vtk_is_named(tmp_path):
    file = xdmf(tmp_path / "run.xdmf", u=[(0, 0), (1, 1)])
    file.write_text(file.read_text().replace("www.w3.org", "nowhere"))
    with pytest.raises(ValueError, match=r"run\.xdmf.* cannot be read"):
        kbr.read_fields(file)


def test_threads_may_read_at_once(tmp_path, monkeypatch):
    monkeypatch.setattr(on_mesh, "_READ_AT_ONCE", 0)
    snapshots = kbr.read_fields(meshes.vtkhdf(tmp_path), "T").snapshots
    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_allclose(list(pool.map(lambda _: snapshots.whole()[0], range(12))), [HEAT] * 12)


def test_exodus_pieces_and_fluents_ending_for_ensight(tmp_path):
    whole = meshes.exodus(tmp_path)
    for k in range(2):
        shutil.copy(whole, tmp_path / f"out.e.2.{k}")
    # The second piece lies elsewhere.
    with meshes.netCDF4.Dataset(tmp_path / "out.e.2.1", "a") as file:
        file["coordx"][:] += 2
    for name in ("out.e.2.0", "out.e", "out.e.*"):
        np.testing.assert_allclose(kbr.read_fields(tmp_path / name, "U").x, np.tile(FLOW.reshape(4, 6), 2))
    (tmp_path / "out.e.2.1").unlink()
    with pytest.raises(FileNotFoundError, match=r"out\.e\.2\.1 is missing"):
        kbr.read_fields(tmp_path / "out.e.2.0", "U")
    np.testing.assert_allclose(
        kbr.read_fields(meshes.ensight(tmp_path).rename(tmp_path / "a.encas"), "T").x, HEAT, 1e-6
    )


def write_field(file, values, kind="volScalarField", form="ascii", before=""):
    head = f"FoamFile {{ format {form}; class {kind}; object {file.stem}; }}\n{before}\ninternalField "
    content = head.encode() + values + b";\nboundaryField\n{ walls { value nonuniform List<scalar> 1(7); } }"
    file.write_bytes(gzip.compress(content) if file.suffix == ".gz" else content)


def test_openfoam_values_keep_every_digit_in_every_spelling(tmp_path):
    case, exact = meshes.openfoam(tmp_path), np.array([101325.001, 101325.002])
    (case / "0/start").write_text("ambient 101325.001; // Pa\n")
    write_field(case / "0/p", b"uniform $p0", before='#include "start"\np0 $ambient;')
    write_field(case / "0/k", b'uniform #calc "2*3"')
    write_field(case / "0.1/p.gz", b"nonuniform List<scalar>\n2\n(\n101325.001\n101325.002\n)")
    write_field(case / "0.2/p", b"nonuniform List<scalar> 2(" + exact.tobytes() + b")", form="binary")
    write_field(case / "0.5/p", b"nonuniform List<scalar> 2{101325.001}")
    np.testing.assert_array_equal(kbr.read_fields(case, "P").x, [exact[[0, 0]], exact, exact, exact[[0, 0]]])
    with pytest.raises(ValueError, match="It has 'U', 'k', 'p'"):
        kbr.read_fields(case, "T")
    write_field(case / "0.5/p", b"nonuniform List<scalar> 2(1")
    with pytest.raises(ValueError, match=r"0\.5.p cannot be read: it has 1 of its 2"):
        kbr.read_fields(case, "p")


def test_openfoam_fields_that_begin_later(tmp_path):
    case = meshes.openfoam(tmp_path)
    for t in TIMES[1:]:
        write_field(case / f"{t:g}/R", b"uniform (1 2 3 4 5 6)", "volSymmTensorField")
    run = kbr.read_fields(case, "R")
    assert (run.t.tolist(), run.x[0, :6].tolist()) == (TIMES[1:].tolist(), [1, 4, 6, 2, 5, 3])
    write_field(case / "0/R", b"uniform #eval{ 1 }", "volSymmTensorField")
    with pytest.warns(UserWarning, match="only OpenFOAM can work out"):
        assert kbr.read_fields(case, "R").t.tolist() == TIMES[1:].tolist()


def test_openfoam_in_parallel(tmp_path):
    for k in range(2):
        meshes.openfoam(tmp_path / f"processor{k}")
    shutil.copytree(tmp_path / "processor0/system", tmp_path / "system")
    shutil.rmtree(tmp_path / "processor1/system")
    points = tmp_path / "processor1/constant/polyMesh/points"
    points.write_text(points.read_text().replace("(2.0 ", "(3.0 "))
    write_field(tmp_path / "processor1/0/U", b"uniform (7 7 7)", "volVectorField")
    expected = np.tile(FLOW.reshape(4, 6), 2)
    expected[0, 6:] = 7
    np.testing.assert_array_equal(kbr.read_fields(tmp_path, "U").x, expected)
    (tmp_path / "processors2/0.9").mkdir(parents=True)
    with pytest.raises(ValueError, match=r"collated.*reconstructPar"):
        kbr.read_fields(tmp_path, "U")


@pytest.mark.parametrize("origin", [0, 1.7e9])
def test_inputs_in_another_unit_stay_on_the_frames_clock(origin, tmp_path):
    for t in range(2, 6):
        frame(t).save(tmp_path / f"{t}.vtu")
    t = np.arange(1, 6) if not origin else np.arange(4)
    file = index(tmp_path / "run.pvd", [(k - 2 * bool(origin), 0, f"{k}.vtu") for k in range(2, 6)])
    run = kbr.read_fields(file, "T", pd.DataFrame({"t": 1000 * (origin + t), "a": t}), time_format="ms")
    assert run.u[:, 0].tolist() == run.t.tolist()


def test_steady_solutions_are_refused():
    x = np.random.default_rng(0).normal(size=(6, 1, 40))
    with pytest.raises(ValueError, match="snapshots that change in time"):
        kbr.Trajectories([0], x[..., :1], x=x)
    with pytest.raises(ValueError, match="snapshots that change in time"):
        kbr.reduce(kbr.Trajectories([0, 1], x[:, [0, 0], :1], x=x[:, [0, 0]]), order=2)
