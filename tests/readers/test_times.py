"""Times are read by what the file says, and the argument that a message names settles it."""

import datetime
import re
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import kbrtorch as kbr
from kbrtorch.cli import main

pytestmark = pytest.mark.filterwarnings("error")

K = np.arange(60)
DATES = [
    "%Y-%m-%d",
    "%d.%m.%Y",
    "%d/%m/%Y",
    "%m/%d/%Y",
    "%Y/%m/%d",
    "%d-%b-%y",
    "%B %d, %Y",
    "%m/%d",
    "%y/%m/%d",
]
CLOCKS = ["%H:%M:%S", "%I:%M:%S %p", "%H:%M:%S.%f", "%H:%M:%S,%f", "%H:%M:%S +0100", "%H:%M:%S UTC"]


def times(source, time="t", **options):
    if isinstance(source, dict):
        source = pd.DataFrame(source).assign(u=1, y=2)
    return kbr.read_trajectories(source, time=time, inputs="u", outputs="y", **options).t.numpy()


@pytest.fixture(params=["frame", "file"])
def either(request, tmp_path):
    def read(columns, *arguments, **options):
        if request.param == "file":
            pd.DataFrame(columns).assign(u=1, y=2).to_csv(columns := tmp_path / "log.csv", index=False)
        return times(columns, *arguments, **options)

    return read


@given(
    st.datetimes(datetime.datetime(2001, 1, 1), datetime.datetime(2060, 1, 1)),
    st.sampled_from([1, 3600, 86_400]),
    st.sampled_from(DATES),
    st.sampled_from(CLOCKS),
)
def test_stamps_are_read_rightly_or_else_one_of_the_named_formats_does(first, step, date, clock):
    stamps = {
        "t": (pd.Timestamp(first).floor("s") + pd.to_timedelta(step * K, "s")).strftime(f"{date} {clock}")
    }
    try:
        readings = [times(stamps)]
    except ValueError as error:
        with warnings.catch_warnings(action="ignore"):  # the wrong one may leave a gap
            named = re.search(r"time_format='(.*)' or '(.*)'", str(error)).groups()
            readings = [times(stamps, time_format=each) for each in named]
    assert any(np.array_equal(each, step * K) for each in readings)
    np.testing.assert_array_equal(times(stamps, time_format=date), step * K)


@pytest.mark.parametrize(
    ("stamps", "form", "step"),
    [
        (["03/04  23:00:00", "03/04  24:00:00", "03/05  01:00:00"], "%m/%d %H:%M:%S", 3600),
        (["2024-03-04 23:00", "2024-03-04 24:00", "2024-03-05 01:00"], None, 3600),
        (["12/31 23:00", "01/01 00:00", "01/01 01:00"], "%m/%d %H:%M", 3600),
        (["02/28 12:00", "02/29 12:00", "03/01 12:00"], "%m/%d %H:%M", 86_400),
        (["14.03.2024", "14.03.2024 00:00:00,5", "14.03.2024 00:00:01"], None, 0.5),
        (["2024-03-31T01:30+01:00", "2024-03-31T03:00+02:00", "2024-03-31T03:30+02:00"], None, 1800),
        (["23:59:59", "00:00:00", "00:00:01"], "%H:%M:%S", 1),
        (["11:30 PM", "12:00 AM", "12:30 AM"], None, 1800),
        (["59:59", "00:00", "00:01"], "%M:%S", 1),
        (["59:59.5", "60:00.0", "60:00.5"], None, 0.5),
        (["23:00:00", "24:00:00", "25:00:00"], None, 3600),
        (["23:00:00", "1 day, 0:00:00", "1 days 01:00:00"], None, 3600),
        (["Thu 09h50", "Thu 10h00", "Thu 10h10"], "%a %Hh%M", 600),
        (["09.59.59", "10.00.00", "10.00.01"], "%H.%M.%S", 1),
        (["59:59", "1:00:00", "1:00:01"], "%M:%S", 1),
        (["09.50", "10.00", "10.10"], "%H.%M", 600),
        ([50, 120, 150], "%H%M", 1800),
        ([45000, 45000.25, 45000.5], "days", 21_600),
        ([1_700_000_000_000, 1_700_000_000_020, 1_700_000_000_040], "ms", 0.02),
    ],
)
def test_spellings_of_time(either, stamps, form, step):
    np.testing.assert_allclose(either({"t": stamps}, time_format=form), step * np.arange(3))


@pytest.mark.parametrize(("label", "step"), [("time [s]", 1 / 60), ("update_time", 0.5), ("t", 1 / 7)])
def test_seconds_since_midnight_stay_seconds(either, label, step):
    np.testing.assert_allclose(either({label: 43_200 + step * K}, label), 43_200 + step * K, rtol=1e-14)


def test_a_doubt_is_named_with_the_argument_that_ends_it(either):
    serial = {"t": 45_000 + K / 1440}
    with pytest.warns(UserWarning, match=r"as it stands. Pass time_format='days'"):
        np.testing.assert_allclose(either(serial), serial["t"], rtol=1e-14)
    np.testing.assert_allclose(either(serial, time_format="s"), K / 1440, atol=1e-9)
    with pytest.warns(UserWarning, match="'Date' is read as dates"):
        np.testing.assert_allclose(either({"Date": serial["t"]}, "Date"), 60 * K)
    with pytest.warns(UserWarning, match=r"hours and minutes.*'%M:%S'"):
        assert either({"t": ["10:30", "10:31"]})[1] == 60
    assert either({"t [mm:ss]": ["10:30", "10:31"]})[1] == 1
    with pytest.raises(ValueError, match=r"may be a number or a date. Pass time_format='%Y%m%d'"):
        either(packed := {"t": [20240130, 20240131, 20240201]})
    assert either(packed, time_format="%Y%m%d").tolist() == [0, 86_400, 172_800]
    with pytest.raises(ValueError, match="time_format must be"):
        either(serial, time_format="YYYY-MM-DD")


MOMENTS = pd.Timestamp(2023, 12, 31, 20) + pd.to_timedelta(5400 * K, "s")
PARTS = {
    "Day": MOMENTS.day,
    "Hr": MOMENTS.hour,
    "Year": MOMENTS.year,
    "min": MOMENTS.minute,
    "Mnth": MOMENTS.month,
}


@pytest.mark.parametrize(
    ("columns", "form", "step"),
    [
        (PARTS, None, 5400),
        (dict(zip("abcde", PARTS.values(), strict=True)), "%d h %Y min %m", 5400),
        (
            {"year": MOMENTS.year, "DOY": MOMENTS.day_of_year, "at": MOMENTS.strftime("%H:%M:%S")},
            "%Y %j %H:%M:%S",
            5400,
        ),
        (
            {"year": MOMENTS.year, "DOY": MOMENTS.day_of_year, "hour": MOMENTS.hour + MOMENTS.minute / 60},
            None,
            5400,
        ),
        ({"clock": MOMENTS.strftime("%H:%M"), "note": "x", "day": MOMENTS.strftime("%d.%m.%Y")}, None, 5400),
        ({"stamp.sec": 1_700_000_000 + K // 4, "stamp.nanosec": K % 4 * 250_000_000}, None, 0.25),
    ],
)
def test_several_columns_make_one_time(either, columns, form, step):
    names = [name for name in columns if name != "note"]
    np.testing.assert_allclose(either(columns, names, time_format=form), step * K)


def test_a_stamp_that_pandas_cannot_read_late_in_a_large_file_is_read_or_named(tmp_path):
    stamps = list((pd.Timestamp(2024, 3, 1) + pd.to_timedelta(np.arange(259_201), "s")).astype(str))
    for last in ("2024-03-03 24:00:00", "2024-03-03 25:00:00"):
        (log := tmp_path / "log.csv").write_text("t,u,y\n" + ",1,2\n".join([*stamps[:-1], last, ""]))
        if "24:" in last:
            np.testing.assert_array_equal(times(log), np.arange(259_201))
    with pytest.raises(ValueError, match=r"line 259202, column 1 .*25:00:00' is not a time"):
        times(log)


def test_parts_that_say_nothing_are_refused(either):
    with pytest.raises(ValueError, match=r"what part of the time 'a' is. Pass time_format="):
        either({"a": K // 2, "b": K % 2}, ["a", "b"])
    with pytest.raises(ValueError, match="one unit for each"):
        either({"a": K // 2, "b": K % 2}, ["a", "b"], time_format="s")


def test_a_format_for_the_clock_alone_keeps_the_date_beside_it(tmp_path):
    (tmp_path / "log.csv").write_text("day,t,u,y\n" + "".join(f"1{k}.03.2024,08:00,1,2\n" for k in range(3)))
    assert times(tmp_path / "log.csv", time_format="%H:%M").tolist() == [0, 86_400, 172_800]


def test_every_level_of_an_index_is_a_column():
    frame = pd.DataFrame({"u": 1, "y": 2}, pd.RangeIndex(0, 120, 2, name="t"))
    for each in (frame, frame.assign(cell="A").set_index("cell", append=True)):
        np.testing.assert_array_equal(times(each), 2 * K)
    np.testing.assert_array_equal(
        times(frame.set_index(pd.period_range("2024", None, 60, "h")), None), 3600 * K
    )


@pytest.mark.parametrize("style", ["[h]:mm:ss", "h:mm:ss"])
def test_a_spreadsheets_clock_may_pass_a_day(tmp_path, style):
    (book := openpyxl.Workbook()).active.append(["t", "u", "y"])
    for k in K.tolist():
        book.active.append([k / 24, 1, 2])
        book.active.cell(k + 2, 1).number_format = style
    book.save(tmp_path / "log.xlsx")
    np.testing.assert_allclose(times(tmp_path / "log.xlsx"), 3600 * K)


def test_a_model_remembers_the_parts_and_units_of_its_times(tmp_path):
    u = np.random.default_rng(0).normal(size=60)
    pd.DataFrame({"a": K // 2, "b": K % 2 * 500, "u": u, "y": u.cumsum()}).to_csv(log := tmp_path / "log.csv")
    runs = kbr.read_trajectories(log, time=["a", "b"], time_format="s ms", inputs="u", outputs="y")
    with warnings.catch_warnings(action="ignore"):
        kbr.reduce(runs, order=1, effort="quick", iterations=0).save(model := tmp_path / "model")
        assert main(["simulate", str(model), str(log), str(tmp_path / "out.csv")]) == 0
    np.testing.assert_array_equal(pd.read_csv(tmp_path / "out.csv")["t"], K / 2)


@pytest.mark.parametrize(
    ("stamps", "step"),
    [
        ([f"2024-01-10 {k:02}:00:00 JST" for k in range(9)], 3600),
        (
            ["2024-11-03 00:30 EDT", "2024-11-03 01:30 EDT", "2024-11-03 01:30 EST", "2024-11-03 02:30 EST"],
            3600,
        ),
        (["31.03.2024 01:00:00 MEZ", "31.03.2024 03:00:00 MESZ", "31.03.2024 04:00:00 MESZ"], 3600),
        (["Dec 31 23:00:00", "Jan  1 00:00:00", "Jan  1 01:00:00"], 3600),
        (["30 Dec 12:00", "31 Dec 12:00", "1 Jan 12:00"], 86_400),
    ],
)
def test_names_of_zones_and_of_months(either, stamps, step):
    assert either({"t": stamps}).tolist() == [step * k for k in range(len(stamps))]


def test_nanoseconds_since_1970_keep_their_digits(either):
    column = {"t": 17 * 10**17 + 1000 * K}
    np.testing.assert_allclose(either(column, time_format="ns"), 1e-6 * K, rtol=1e-14)
    assert either(column).tolist() == (1000 * K).tolist()


def test_digits_of_a_clock_and_dates_in_hours_raise_a_doubt(either):
    clock = [105940, 105950, 110000, 110010]
    for column, advice in ((clock, "%H%M%S"), (45362.25 + K / 8, "days")):
        with pytest.warns(UserWarning, match=f"Pass time_format='{advice}'"):
            either({"t": column})
        assert np.ptp(np.diff(either({"t": column}, time_format=advice))) == 0
    with pytest.raises(ValueError, match="pass time_format="):
        either({"t": ["Mon 10:00 h", "Mon 11:00 h", "Mon 12:00 h"]})


@pytest.mark.parametrize("row", [0, 30, 59])
def test_a_quoted_note_may_go_on_over_lines(row, tmp_path):
    notes = np.where(row == K, 'pump "2" ok,\n\nchecked\nat 5\nby day', "ok")
    frame = pd.DataFrame({"t": K, "note": notes, "u": 1, "y": K}).astype(object)
    frame.to_csv(file := tmp_path / "log.csv", index=False)
    assert times(file).tolist() == K.tolist()
    frame.loc[45, "y"] = "?"
    frame.to_csv(file, index=False)
    with pytest.raises(ValueError, match=f"line {47 + 4 * (row < 45)}, column 4"):
        times(file)
