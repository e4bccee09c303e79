"""Signals that each have their own times: long tables, a file for each, and loggers' binary files."""

import os
import struct

import asammdf
import h5py
import nptdms
import numpy as np
import pandas as pd
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st

import kbrtorch as kbr
from kbrtorch.cli import main
from kbrtorch.support.isolation import read_apart

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore::kbrtorch.errors.ExtrapolationWarning")

K = np.arange(40)
VALVE, LEVEL = K // 2 % 3, 0.5 * K  # the valve is logged at every other time
NAMED = {"inputs": "valve", "outputs": "level"}
STAMPS = pd.Timestamp("2024-03-01 23:59:50") + pd.to_timedelta(K, "s")


def long_frame(times=K):
    parts = [("valve", times[::2], VALVE[::2], "%"), ("level", times, LEVEL, "m")]
    return pd.concat(
        pd.DataFrame({"time": t, "tag": tag, "value": v, "unit": unit}) for tag, t, v, unit in parts
    )


def assert_is_the_run(run, step=1):
    np.testing.assert_allclose(run.t - run.t[0], step * K, atol=1e-9)
    np.testing.assert_allclose(np.c_[run.u, run.y], np.c_[VALVE, LEVEL], atol=1e-9)


@pytest.mark.parametrize("times", [K, STAMPS], ids=["numbers", "dates"])
@pytest.mark.parametrize("by", ["time", "tag"])
def test_a_long_table_in_either_order(times, by, tmp_path):
    frame = long_frame(times).sort_values(by, kind="stable").assign(quality=192).reset_index(drop=True)
    frame.to_csv(file := tmp_path / "log.csv", sep=";", decimal=",", index=False)
    frame.assign(quality="Good", site="North", area="B").to_csv(wordy := tmp_path / "wordy.csv", index=False)
    for source in (frame, file, wordy):
        assert_is_the_run(run := kbr.read_trajectories(source, time="time", inputs="Valve", outputs="level"))
        assert (run.input_names, run.columns["units"]["outputs"]) == (["valve"], ["m"])


def test_other_tags_may_hold_text_and_a_bad_value_is_named(tmp_path):
    notes = pd.DataFrame({"time": K[:9], "tag": "mode", "value": "auto"})
    pd.concat([notes, long_frame()]).to_csv(file := tmp_path / "log.csv", index=False)
    assert_is_the_run(kbr.read_trajectories(file, time="time", **NAMED))
    with pytest.raises(ValueError, match=r"line 2, column 3 .*'auto' is not a number"):
        kbr.read_trajectories(file, time="time", inputs="mode", outputs="level")
    with pytest.raises(ValueError, match="Did you mean 'level'"):
        kbr.read_trajectories(file, time="time", inputs="valve", outputs="levl")
    with pytest.raises(ValueError, match="Call that column 'value'"):
        kbr.read_trajectories(long_frame().rename(columns={"value": "a"}).assign(b=1), time="time", **NAMED)


@pytest.mark.parametrize("header", ["{}", "value"])
def test_a_file_for_each_signal_on_one_clock(header, tmp_path):
    # The valve's file begins earlier, and it is logged a moment after the level.
    early = STAMPS[::2].insert(0, STAMPS[0] - pd.Timedelta("2s")) + pd.Timedelta("3ms")
    for name, times, values in (("valve", early, [7, *VALVE[::2]]), ("level", STAMPS, LEVEL)):
        pd.DataFrame({"time": times, header.format(name): values}).to_csv(
            tmp_path / f"{name}.csv", index=False
        )
    (run,) = kbr.read_trajectories(tmp_path / "*.csv", time="time", **NAMED)
    assert_is_the_run(run)


def test_files_that_do_not_belong_together_are_refused():
    valve, level = pd.DataFrame({"t": K, "valve": VALVE}), pd.DataFrame({"t": K, "level": LEVEL})
    for frames, message in [
        ([valve, level.assign(t=K + 1000)], "share no times: valve from 0 to 39, level from 1000"),
        ([valve, level, level], "2 c.* called 'level'"),
        ([valve.rename(columns={"t": "t [s]"}), level.rename(columns={"t": "t [ms]"})], "unit"),
        ([valve, level.assign(t=STAMPS)], "plain numbers|unit"),
        ([valve, valve], "no column 'level'"),
        ([valve[::-1], level], "time of valve falls"),
    ]:
        with pytest.raises(ValueError, match=message):
            kbr.read_trajectories(frames, time="t", **NAMED)


@given(st.integers(0, 999), st.floats(0.3, 5), st.floats(0.3, 5))
def test_joining_keeps_every_reading_of_straight_lines(seed, input_step, output_step):
    random = np.random.default_rng(seed)
    a, b = (np.arange(random.random(), 100, step) for step in (input_step, output_step))
    frames = [pd.DataFrame({"t [s]": a, "valve": 2 * a}), pd.DataFrame({"t [s]": b, "level": -b})]
    (run,) = kbr.read_trajectories(frames, time="t", interpolation="linear", **NAMED)
    t, u, y = run.t.numpy(), run.u[:, 0].numpy(), run.y[:, 0].numpy()
    np.testing.assert_allclose(u, 2 * t.clip(a[0], a[-1]))
    np.testing.assert_allclose(y[~np.isnan(y)], -t.clip(b[0], b[-1])[~np.isnan(y)])
    assert (~np.isnan(y)).sum() >= 0.98 * (b > a[0]).sum() - 1


def test_an_input_holds_if_logged_on_change_and_has_a_gap_if_its_logger_paused():
    t = np.arange(200.0)
    level = pd.DataFrame({"t": t, "level": t})
    (run,) = kbr.read_trajectories(
        [pd.DataFrame({"t": [-50, 20.2, 90], "valve": [1, 2, 3]}), level], time="t", **NAMED
    )
    assert run.u[:, 0].tolist() == [1] * 20 + [2] * 70 + [3] * 110
    with pytest.warns(UserWarning, match="gap|missing"):
        runs = kbr.read_trajectories(
            [pd.DataFrame({"t": np.delete(t, range(80, 120)), "valve": 1}), level], time="t", **NAMED
        )
    assert [float(each.t[0]) for each in runs] == [0, 120]


def tdms(path):
    def channel(name, values, step):
        stated = {"wf_increment": step, "wf_start_time": np.datetime64("2024-01-01"), "unit_string": "V"}
        return nptdms.ChannelObject("rig", name, values, stated)

    with nptdms.TdmsWriter(path) as file:
        file.write_segment([channel("valve", VALVE[::2], 0.2), channel("level", LEVEL, 0.1)])


def mdf(path):
    with asammdf.MDF() as file:
        file.append(asammdf.Signal(VALVE[::2], 0.1 * K[::2], name="valve"))
        file.append(asammdf.Signal(K, 0.1 * K, name="level", unit="m", conversion={"a": 0.5, "b": 0}))
        file.save(path.with_suffix(".mf4")).rename(path)


def ulog(path):
    def message(kind, body):
        return struct.pack("<HB", len(body), ord(kind)) + body

    topics = [("pump", "valve", K[::2], VALVE[::2]), ("tank", "level", K, LEVEL)]
    parts = [message("F", f"{name}:uint64_t timestamp;float {field};".encode()) for name, field, *_ in topics]
    for number, (name, _, times, values) in enumerate(topics):
        parts.append(message("A", struct.pack("<BH", 0, number) + name.encode()))
        parts += [
            message("D", struct.pack("<HQf", number, 10**7 + 10**5 * k, v))
            for k, v in zip(times, values, strict=True)
        ]
    path.write_bytes(b"ULog\x01\x12\x35\x01" + bytes(8) + b"".join(parts))


@pytest.mark.parametrize("write", [tdms, mdf, ulog])
def test_a_loggers_file_whatever_it_is_called(write, tmp_path):
    write(file := tmp_path / "log.bin")
    assert_is_the_run(kbr.read_trajectories(file, **NAMED), 0.1)
    assert_is_the_run(kbr.read_trajectories(file, time="time", inputs=0, outputs=1), 0.1)
    with pytest.raises(ValueError, match="differ in length"):
        kbr.read_trajectories(file, step=1, **NAMED)
    file.write_bytes(file.read_bytes()[:30])
    with pytest.raises(ValueError, match=r"log\.bin (is not a readable|holds no samples)"):
        kbr.read_trajectories(file, **NAMED)


def test_tdms_with_a_channel_of_times_and_two_groups(tmp_path):
    channels = [
        ("a", "when", STAMPS.to_numpy("M8[us]")),
        ("a", "valve", VALVE),
        ("a", "level", LEVEL),
        ("b", "level", K),
    ]
    with nptdms.TdmsWriter(file := tmp_path / "rig.tdms") as writer:
        writer.write_segment([nptdms.ChannelObject(*each) for each in channels])
    assert_is_the_run(kbr.read_trajectories(file, time="when", inputs="valve", outputs="a/level"))
    with pytest.raises(ValueError, match=r"Name one of \['a/level', 'b/level'\]"):
        kbr.read_trajectories(file, time="when", **NAMED)
    with pytest.raises(ValueError, match="no times of its own"):
        kbr.read_trajectories(file, inputs="valve", outputs="a/level")


@pytest.mark.parametrize(
    ("kind", "zero", "full"), [("u1", 128, 128), ("i2", 0, 2**15), ("i4", 0, 2**31), ("f4", 0, 1)]
)
def test_wav_is_scaled_to_one(kind, zero, full, tmp_path):
    values = np.c_[VALVE / 4, -K / 64]
    scipy.io.wavfile.write(file := tmp_path / "pair.wav", 8000, (zero + full * values).astype(kind))
    run = kbr.read_trajectories(file, inputs="left", outputs=1)
    np.testing.assert_allclose(np.c_[run.t, run.u, run.y], np.c_[K / 8000, values])


def test_a_model_runs_on_a_long_table_and_on_a_loggers_file(model, tmp_path):
    model.info["input_names"] = ["valve"]
    model.save(saved := tmp_path / "model.safetensors")
    long_frame(0.1 * K).to_csv(tmp_path / "long", index=False)
    tdms(tmp_path / "tdms")
    for name in ("long", "tdms"):
        main(["simulate", str(saved), str(tmp_path / name), str(result := tmp_path / f"{name}.csv")])
        np.testing.assert_allclose(
            pd.read_csv(result).iloc[:, 1], model.simulate(0.1 * K[::2], VALVE[::2]).y[:, 0]
        )


def test_a_simulink_scope(tmp_path):
    t = K[:, None] * 1.0
    ports = np.array(
        [[(VALVE[:, None], "<valve>"), (LEVEL[:, None], "level")]], [("values", "O"), ("label", "O")]
    )
    scipy.io.savemat(tmp_path / "ports.mat", {"scope": {"time": t, "signals": ports}})
    scipy.io.savemat(
        tmp_path / "muxed.mat", {"scope": {"time": t, "signals": {"values": np.c_[VALVE, LEVEL]}}}
    )
    with h5py.File(tmp_path / "large.mat", "w") as file:
        file["scope/time"] = t.T
        for field, pair in {"values": (VALVE, LEVEL), "label": (b"valve", b"level")}.items():
            parts = [
                file.create_dataset(f"#refs#/{field}{k}", data=[list(each)]) for k, each in enumerate(pair)
            ]
            for each in parts * (field == "label"):
                each.attrs["MATLAB_class"] = np.bytes_("char")
            file.create_dataset(
                f"scope/signals/{field}", data=[each.ref for each in parts], dtype=h5py.ref_dtype
            )
    for name, u, y in [
        ("ports", "valve", "scope.signals(2).values"),
        ("ports", 0, 1),
        ("muxed", "values1", 1),
        ("large", "signals(1).values", "level"),
    ]:
        assert_is_the_run(kbr.read_trajectories(tmp_path / f"{name}.mat", time="time", inputs=u, outputs=y))
    with pytest.raises(ValueError, match=r"second channel of scope.signals.values is scope.signals.values2"):
        kbr.read_trajectories(tmp_path / "muxed.mat", time="time", **NAMED)


@pytest.mark.parametrize("start", [b"\x1f\x8b\x08", b"\x89HDF\r\n\x1a\n" + bytes(300), b"SQLite format 3\0"])
def test_any_other_binary_file_is_called_that(start, tmp_path):
    (file := tmp_path / "log.csv").write_bytes(start + np.random.default_rng(0).bytes(3000))
    with pytest.raises(ValueError, match="it is a binary file"):
        kbr.read_trajectories(file, time="time", **NAMED)


def test_a_reader_that_crashes_costs_only_its_own_process():
    with pytest.raises(ValueError, match=r"log\.mf4 cannot be read: its reader crashed"):
        read_apart("log.mf4", os.abort)
    assert read_apart("log.mf4", os.getpid) != os.getpid()
