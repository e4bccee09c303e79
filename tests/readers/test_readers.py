import h5py
import numpy as np
import pandas as pd
import polars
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
        (CLEAN.replace("\n0.5", "\n"), r"run.csv, line 3, column 1 \(t\) is a gap"),
        (CLEAN.replace("1.5", "off"), r"line 2, column 2 \(débit\): 'off' is not a number"),
        (
            "t,débit,y\n" + "".join(f"{k // 4},1,{k}\n" for k in range(20)),
            r"line 3, column 1 \(t\): the time 0 is repeated",
        ),
        ("t\tdébit\ty\n0\t1\t998\n1\t1\t1.002\n", "decimal or a thousands mark"),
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


def lines(pattern, count=8):
    return "".join(
        pattern.format(k=k, hour=(20 + k) % 24, day=4 + (20 + k) // 24, late=17 + k, odd=k % 2 == 1) + "\n"
        for k in range(count)
    )


@pytest.mark.parametrize(
    ("content", "options", "step"),
    [
        ("Rig 7,hall,north\nt,débit,y\n" + lines("{k},5,{k}.5"), {"inputs": 1, "outputs": 2}, 1),
        (",0,1\n" + lines("{k},5,{k}.5"), {"time": None, "step": 2, "inputs": 1, "outputs": 2}, 2),
        ("t,débit,y\n" + lines("{k},5,{k}.5") + "\nMean,5,4\nend of log", {"time": None, "step": 2}, 2),
        ("n,débit,y,Increment\nIndex,V,V,0.25\n" + lines("{k},5,{k}.5,"), {"time": "n"}, 0.25),
        ("n,t,débit,y\n" + lines("{k},\t03/25/2024 08:00:0{k}.250,5,{k}.5"), {}, 1),
        ("Rate\t9\t9\n--end--\nX\tdébit\ty\tNote\n" + lines("\t5\t{k}.5"), {"time": None, "step": 3}, 3),
        (
            ("t  débit  y\n-------\n" + "{}").format(
                lines("{k}\t5\t{k}.5\t").replace("4\t5", "t  débit  y\n-------\n4\t5")
            ),
            {},
            1,
        ),
        ("t,débit,y\n" + lines(" 03/25  {late}:00:00,5,{k}.5"), {}, 3600),
        ("t,débit,y\n" + lines("{hour}:30,5,{k}.5"), {}, 3600),
        ("day,t,débit,y\n" + lines("2024-03-1{k},08:00:00,5,{k}.5"), {}, 86400),
        (
            "t,débit,y\n" + "".join(f"{45000 + k / 1440!r},5,{k}.5\n" for k in range(8)),
            {"time_format": "days"},
            60,
        ),
        ("t,débit,y\n0,0,0.5\n" + lines("{k},5,{k}.5"), {}, 1),
    ],
    ids=[
        "title",
        "pandas",
        "footer",
        "scope",
        "cycler",
        "keys",
        "pages",
        "24:00",
        "midnight",
        "dates",
        "serial",
        "jump",
    ],
)
@pytest.mark.filterwarnings("ignore:.*(footer|hours and minutes)")
def test_the_table_is_found_in_the_exports_of_instruments(tmp_path, content, options, step):
    run = read(tmp_path, content, **options)
    np.testing.assert_allclose(
        np.column_stack([run.t, run.u, run.y]), [[step * k, 5, k + 0.5] for k in range(8)]
    )
    assert run.input_names in (["débit"], ["0"], ["column 2"])


@pytest.mark.parametrize("options", [{}, {"time": 0, "inputs": 3, "outputs": 4}])
def test_blanks_and_tabs_may_be_mixed(tmp_path, options):
    run = read(tmp_path, "t month day débit y\n" + lines("{k} 101 03\t5\t{k}.5"), **options)
    assert np.column_stack([run.t, run.u, run.y]).tolist() == [[k, 5, k + 0.5] for k in range(8)]


@pytest.mark.parametrize("setting", ["gain_{k}   1.5   2   3   4", "{k},1,2"])
def test_of_several_tables_the_one_with_the_named_columns_is_read(tmp_path, setting):
    assert_clean(read(tmp_path, "Settings for t, débit and y\n" + lines(setting, 2000) + CLEAN))


def test_truth_values_and_a_counter(tmp_path):
    with pytest.warns(UserWarning, match="'n' looks like a counter"):
        assert read(tmp_path, "n,débit,y\n" + lines("{k},{odd},1"), time="n").u[:3, 0].tolist() == [0, 1, 0]


def test_files_in_different_units_are_not_pooled(tmp_path):
    (tmp_path / "a.csv").write_text("t [s],u [l/s],y [m]\n" + ROWS)
    (tmp_path / "b.csv").write_text("t,u,y\nsec,L/s,cm\n" + ROWS)
    with pytest.raises(ValueError, match="output 1 is m in one place and cm in another"):
        kbr.read_trajectories(tmp_path / "*.csv", time="t", inputs="u", outputs="y")


def test_a_large_file_is_read_in_parts_and_its_faults_keep_their_lines(tmp_path):
    body = [f"{k};{k % 7};{'0' if k < 150_000 else '2,5'}" for k in range(300_000)]
    run = read(tmp_path, "\n".join(["t;débit;y", *body]))
    assert (len(run.t), run.u.sum(), run.y.sum()) == (300_000, sum(k % 7 for k in range(300_000)), 375_000)
    body[250_000] = "250000;oops;1"
    with pytest.raises(ValueError, match=r"line 250002, column 2 .*'oops'"):
        read(tmp_path, "\n".join(["t;débit;y", *body]))


def test_gaps_in_outputs_stay_and_gaps_in_inputs_are_bridged_or_split(tmp_path):
    rows = (f"{k},{'' if k == 3 or 20 <= k < 45 else k},{'' if k % 2 else k}\n" for k in range(60))
    with pytest.warns(UserWarning, match="run.csv: u lacks 26 values, the first at sample 3"):
        first, second = read(tmp_path, "t,débit,y\n" + "".join(rows))
    assert (first.u[2:5, 0].tolist(), first.t[-1], second.t[0]) == ([2, 2, 4], 19, 45)
    np.testing.assert_equal(first.y[:3, 0].numpy(), [0, np.nan, 2])


@pytest.mark.parametrize("kind", ["pandas", "polars", "parquet", "xlsx"])
def test_frames_and_their_files(tmp_path, kind):
    moments = pd.Timestamp("2024-03-01 23:59:59.5") + pd.to_timedelta([0, 0.5, 1], "s")
    frame = pd.DataFrame({"débit": [1.5, 2.25, 0.001], "y": [-2, 1000.5, 4]}, moments.rename("t"))
    source, time = frame.tz_localize("Europe/Paris"), None
    if kind == "polars":
        source = polars.from_pandas(frame.reset_index())
    if kind == "parquet":
        frame.to_parquet(source := tmp_path / "log")
    if kind == "xlsx":
        with pd.ExcelWriter(source := tmp_path / "log.xlsx") as book:
            pd.DataFrame({"remark": ["a", "b", "c"]}).to_excel(book, sheet_name="about")
            frame.to_excel(book, sheet_name="data", startrow=2)
        time = "t"
    assert_clean(kbr.read_trajectories(source, time=time, inputs=np.array(["débit"]), outputs="y"))


def test_the_results_of_modelica_tools(tmp_path):
    def letters(words):
        return ["".join(each) for each in zip(*(word.ljust(12) for word in words), strict=True)]

    results = {
        "Aclass": ["Atrajectory", "1.1", "", "binTrans"],
        "name": letters(["Time", "pump.u", "tank.y", "k"]),
        "dataInfo": np.array([[0, 1, 0, -1], [2, 2, 0, -1], [2, -3, 0, -1], [1, 2, 0, 0]]).T,
        "data_1": np.array([[0.0, 7], [1, 7]]).T,
        "data_2": np.array(
            [[0, 1.5, 2], [0.5, 9, 9], [0.5, 2.25, -1000.5], [1, 0.001, -4], [1, 0.001, -4]]
        ).T,
    }
    scipy.io.savemat(tmp_path / "dsres.mat", results, format="4")
    assert_clean(
        kbr.read_trajectories(tmp_path / "dsres.mat", time="time", inputs="pump.u", outputs="tank.y")
    )
    assert kbr.read_trajectories(tmp_path / "dsres.mat", time="time", inputs="k", outputs="y").u.unique() == 7


@pytest.mark.parametrize("unit", ["s", "ms", "ns"])
def test_dates_and_masks_in_arrays(unit):
    t = (np.datetime64("2024-03-01T00:00:00") + np.arange(3)).astype(f"M8[{unit}]")
    run = kbr.Trajectories(t, [1, 2, 3], np.ma.masked_values([1, -9999, 3], -9999))
    np.testing.assert_equal(np.column_stack([run.t, run.y]), [[0, 1], [1, np.nan], [2, 3]])
