import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import kbrtorch as kbr

CLEAN = "t,débit,y\n0,1.5,-2\n0.5,2.25,1000.5\n1,0.001,4\n"
ROWS = CLEAN.partition("\n")[2]
A, B, C = np.array([[-2.0, 1], [0, -3]]), np.array([[0], [200]], np.uint8), np.array([[1, 0]], np.uint8)


def read(tmp_path, content, **options):
    (tmp_path / "run.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return kbr.read_trajectories(
        tmp_path / "run.csv", **{"time": "t", "inputs": "débit", "outputs": "y"} | options
    )


def assert_clean(run):
    assert np.column_stack([run.t, run.u, run.y]).tolist() == [
        [0, 1.5, -2],
        [0.5, 2.25, 1000.5],
        [1, 0.001, 4],
    ]


def stamped(*stamps):
    return "t,débit,y\n" + "".join(
        f"{stamp},{row.partition(',')[2]}\n" for stamp, row in zip(stamps, ROWS.split(), strict=True)
    )


@pytest.mark.parametrize(
    "content",
    [
        *(
            CLEAN.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "mac_roman")
        ),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", ",\n", "\n\n", "\n,,\n")),
        *(CLEAN.replace(",", separator) for separator in ("\t", "  ", " | ", ", ")),
        CLEAN.replace(",", ";").replace(".", ","),
        "sep=;\n" + CLEAN.replace(",", ";"),
        '"T"," Débit ","Y"\n' + ROWS,
        "Rig 7, run 12\n# pump at 50 %\nt,débit,y\ns,l/s,V\n" + ROWS,
        "# t,débit,y\n" + ROWS,
        "t [s],débit [l/s],y (V)\n" + ROWS,
        "t [s] débit [l/s] y (V)\n" + ROWS.replace(",", " "),
        CLEAN.replace("1000.5", '"1,000.5"').replace("-2", "−2").replace("0.001", "1.0D-3"),
        stamped("2024-03-01T23:59:59.5", "2024-03-02T00:00:00", "2024-03-02 00:00:00.5"),
        stamped("31.01.2024 10:00:00", "31.01.2024 10:00:00.5", "31.01.2024 10:00:01"),
        stamped("14-Mar-2024 10:00:00", "14-Mar-2024 10:00:00.5", "14-Mar-2024 10:00:01"),
        stamped("9:59:59.5", "10:00:00", "10:00:00.5"),
    ],
)
def test_files_as_people_save_them_read_like_clean_ones(tmp_path, content):
    assert_clean(read(tmp_path, content))


def test_columns_by_position_and_a_step(tmp_path):
    assert_clean(read(tmp_path, "A title\n" + ROWS, time=None, step=0.5, inputs=1, outputs=-1))


def test_row_vectors_in_text(tmp_path):
    rows = [",".join([name, *map(str, range(k, k + 30))]) for k, name in enumerate(["t", "débit", "y"])]
    assert read(tmp_path, "\n".join(rows)).y[:, 0].tolist() == list(range(2, 32))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("2.25", ""), r"run.csv, line 3, column 2 \(débit\): '' is a gap"),
        (CLEAN.replace("-2", "NaN"), r"line 2, column 3 \(y\): 'NaN' is a gap"),
        (CLEAN.replace("1.5", "off"), r"line 2, column 2 \(débit\): 'off' is not a number"),
        (CLEAN.replace("\n0.5", "\n0"), r"line 3, column 1 \(t\): the time 0 is repeated"),
        (CLEAN + "1.5,3\n" + ROWS, "line 5 has 2 columns where the others have 3"),
        (CLEAN.replace("y", "z"), "no column 'y'"),
        ("t,débit,y,y\n0,1,2,3\n1,1,2,3\n", "2 columns called 'y'"),
        ("t;débit;y\n0;1,250;1\n1;2,500;2\n", "decimal or a thousands mark"),
        (stamped("01/02/2024", "02/02/2024", "03/02/2024"), "day or the month"),
        ("", "no rows of numbers"),
    ],
)
def test_faults_and_ambiguities_are_named(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


def test_a_gap_in_time_is_pointed_out(tmp_path):
    with pytest.warns(UserWarning, match="line 32, column 1 .* a gap of 11"):
        read(tmp_path, "t,débit,y\n" + "".join(f"{t},1,2\n" for t in [*range(30), *range(40, 60)]))


def test_many_files_of_arrays(tmp_path):
    arrays = {"T": [0, 0.5, 1], "u": [1.5, 2.25, 0.001], "y": [-2, 1000.5, 4]}
    scipy.io.savemat(tmp_path / "run1.mat", {"log": arrays})  # row vectors, in a struct
    np.savez(tmp_path / "run2.npz", **arrays)
    first, second = kbr.read_trajectories(tmp_path / "run*", time="t", inputs="u", outputs="y")
    assert_clean(first)
    assert_clean(second)


def save_hdf5(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        sparse, group = sp.csc_array(A), file.create_group("A")
        group.attrs["MATLAB_sparse"] = 2
        group["data"], group["ir"], group["jc"] = sparse.data, sparse.indices, sparse.indptr
        file["B"], file["C"] = B.T, C.T


def save_market(path, ending):
    for name, matrix in zip("ABC", (sp.coo_array(A), B.astype(int), C.astype(float)), strict=True):
        with path.with_name(f"{path.name}.{name}{ending}").open("wb") as file:
            scipy.io.mmwrite(file, matrix)


@pytest.mark.parametrize(
    ("name", "save"),
    [
        (
            "s.mat",
            lambda path: scipy.io.savemat(path, {"a": sp.csc_array(A), "b": B.T, "c": C, "d": 0, "e": []}),
        ),
        ("s.mat", save_hdf5),
        ("s.npz", lambda path: np.savez(path, A=A, B=B[:, 0], C=C)),
        ("s", lambda path: save_market(path, "")),
        ("s.A.mtx", lambda path: save_market(path.with_name("s"), ".mtx")),
    ],
)
def test_matrix_files(tmp_path, name, save):
    save(tmp_path / name)
    assert kbr.read_system(tmp_path / name).simulate([0, 50], [1, 1]).y[-1].item() == pytest.approx(200 / 6)


def test_missing_and_added_parts(tmp_path):
    np.savez(path := tmp_path / "s.npz", A=A, B=B)
    with pytest.raises(ValueError, match="no matrix C"):
        kbr.read_system(path)
    system = kbr.read_system(path, C="B.T", nonlinear=lambda x, u: -x)
    assert system.simulate([0, 50], [1, 1]).y[-1].item() == pytest.approx(200 * 200 / 4)
    path.write_bytes(path.read_bytes()[:60])
    with pytest.raises(ValueError, match="not a readable"):
        kbr.read_system(path)


def test_the_public_files(public_data):
    rail = kbr.read_system(public_data / "rail" / "rail_1357_c60.A")
    assert (rail.n_states, rail.n_inputs, rail.n_outputs) == (1357, 7, 6)
    with pytest.raises(ValueError, match="index 2 or higher"):
        kbr.read_system(public_data / "slicot" / "mna1.mat", C="B.T")
    for name, columns, rows in (
        ("dataBenchmark.csv", {"inputs": "uEst", "outputs": "yEst", "step": 4}, 1024),
        ("SNLS80mV.mat", {"inputs": "V1", "outputs": "V2", "step": 1}, 131072),
        ("cstr.dat", {"time": 0, "inputs": 1, "outputs": 2}, 7500),
    ):
        assert kbr.read_trajectories(public_data / "measured" / name, **columns).y.shape == (rows, 1)
