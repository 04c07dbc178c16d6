"""Logs as people save them give the samples of a clean one, or name the doubtful row."""

import datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from botorch_safeslope import SafetyWarning, TooLargeError
from botorch_safeslope.tables import blocks, logs
from botorch_safeslope.tables.logs import read_log
from botorch_safeslope.tables.reading import read_trials

pytestmark = pytest.mark.filterwarnings("error")

HEADERS = {"time": "time", "y": "level", "u": "valve"}
TIME = 3.0 * np.arange(50)
CLEAN = pd.DataFrame({"time": TIME, "level": 20 + TIME / 8, "valve": 990 + TIME / 2})
MOMENTS = pd.Timestamp("2024-03-01 23:59") + pd.to_timedelta(TIME, unit="s")


@pytest.fixture(autouse=True, params=[21, 100_000], ids=["many blocks", "one block"])
def _block_size(request, monkeypatch):
    monkeypatch.setattr(blocks, "_CELLS_IN_BLOCK", request.param)


@pytest.fixture
def read(tmp_path):
    def read(text, headers=HEADERS, encoding="utf-8", **options):
        (tmp_path / "log.csv").write_bytes(text.encode(encoding))
        return read_log(tmp_path / "log.csv", headers, **options)

    return read


@pytest.fixture
def times(read):
    def times(*stamps, header="time"):
        rows = "".join(f"{stamp};1;2\n" for stamp in stamps)
        return list(read(f"{header};level;valve\n{rows}")["time"])

    return times


def csv(frame=CLEAN, **options):
    return frame.to_csv(index=False, lineterminator="\n", **options)


def inserted(text, row, *lines):
    """Return the text with the first of `lines` as that row, counted from 1."""
    old = text.splitlines()
    return "\n".join([*old[: row - 1], *lines, *old[row - 1 :]]) + "\n"


def dated(form):
    return CLEAN.assign(time=MOMENTS.strftime(form))


def assert_clean(log):
    assert list(log) == list(HEADERS)
    for name, header in HEADERS.items():
        assert log[name].dtype == np.float64
        np.testing.assert_allclose(log[name], CLEAN[header], rtol=0, atol=1e-9)


FORMS = [
    "%Y-%m-%d %H:%M:%S",
    "%Y-%m-%dT%H:%M:%S.%fZ",
    "%Y/%m/%d %H:%M:%S",
    "%Y%m%dT%H%M%S",
    "%d.%m.%Y %H:%M:%S",
    "%d.%m.%y %H:%M:%S,000",
    "%d/%m/%Y %H:%M:%S",
    "%d-%m-%Y %H:%M:%S",
    "%m/%d/%Y %I:%M:%S %p",
    "%m/%d/%y %H:%M:%S",
    "%y-%m-%d %H:%M:%S",
    "%d-%b-%y %H:%M:%S",
    "%B %d, %Y %I:%M:%S %p",
    "%a %b %d %H:%M:%S CET %Y",
    "%H:%M:%S %d/%m/%Y",
    "%H:%M:%S",
    "%I:%M:%S %p",
    "%M:%S.0",
    "%M:%S",
]
SAVED = {
    **{form: csv(dated(form)) for form in FORMS},
    "german": csv(sep=";", decimal=","),
    "tabs": csv(sep="\t"),
    "thousands": csv(CLEAN.assign(valve=CLEAN.valve.map("{:,.1f}".format))),
    "newest first": csv(CLEAN[::-1].rename(columns=str.upper)),
    "newest first over midnight": csv(dated("%X")[::-1]),
    "units above dates": inserted(csv(dated("%m/%d/%Y %X")), 2, ",degC,%"),
    "units in cells": csv(
        CLEAN.astype(str).add([" s", " m", "%"]), header=["time (s)", "level [m]", "valve / %"]
    ),
    "title, comment and joined files": inserted(
        "Tank 4\n\n" + csv(), 20, "# 12:30 refilled", "", "time,level,valve"
    ),
    "trailing commas": csv().replace("\n", ",\n").replace(",\n", "\n", 1),
    "inches in a remark": csv(CLEAN.assign(note="x")).replace(",x", ',2" pipe', 1),
    "remark of two lines": csv(CLEAN.assign(note="door\nopen")),
    "date beside a clock": csv(dated("%X").assign(Date=MOMENTS.strftime("%d/%m/%Y"))),
    "date in eight figures": csv(dated("%X").assign(date=MOMENTS.strftime("%Y%m%d"))),
    "durations": csv(CLEAN.assign(time=MOMENTS - pd.Timestamp("2024-03-01"))),
    "uptime": csv(CLEAN.assign(time=TIME + 1.7e9)),
}


@pytest.mark.parametrize("text", SAVED.values(), ids=SAVED)
def test_a_log_as_people_save_it_gives_the_clean_samples(read, text):
    assert_clean(read(text))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_header_with_accents_is_found_in_any_encoding(read, encoding):
    text = csv().replace("level", "Füllhöhe").replace("\n", "\r\n")
    assert_clean(read(text, HEADERS | {"y": "füllhöhe"}, encoding))


HELD = {
    "frame": CLEAN,
    "frame of texts": CLEAN.astype(str),
    "nullable": CLEAN.convert_dtypes(),
    "time index": CLEAN.drop(columns="time").set_index(MOMENTS),
    "named index": CLEAN.set_index("time"),
    "zone": CLEAN.assign(time=MOMENTS.tz_localize("Europe/Berlin")),
    "durations": CLEAN.assign(time=MOMENTS - MOMENTS[0]),
    "date and clock": CLEAN.assign(time=MOMENTS.time, date=MOMENTS.normalize()),
    "nanoseconds": CLEAN.to_dict("list") | {"time": MOMENTS.to_numpy("datetime64[ns]")},
    "datetimes": CLEAN.to_dict("list") | {"time": list(MOMENTS.to_pydatetime())},
    "timedeltas": CLEAN.to_dict("list") | {"time": [datetime.timedelta(0, t) for t in TIME]},
    "records": CLEAN.to_dict("records"),
}


@pytest.mark.parametrize("table", HELD.values(), ids=HELD)
def test_a_log_in_memory_gives_the_clean_samples(table):
    assert_clean(read_log(table, HEADERS))


@pytest.mark.parametrize("time", [TIME, MOMENTS, MOMENTS.time])
def test_a_workbook_gives_the_clean_samples(time, tmp_path):
    CLEAN.assign(time=time).to_excel(tmp_path / "log.xlsx")
    assert_clean(read_log(tmp_path / "log.xlsx", HEADERS))


def test_the_callers_arrays_are_left_alone():
    given = {"time": np.array([5.0, 6.0]), "level": np.array([np.inf, 1]), "valve": np.ones(2)}
    read_log(given, HEADERS)["u"][0] = 7
    assert [column[0] for column in given.values()] == [5, np.inf, 1]


@pytest.mark.parametrize("gap", ["", "Bad", "NULL", "#N/A", "#DIV/0!", "-inf", "1e999", "1.#INF"])
def test_a_gap_is_nan(read, gap):
    expected = [1.5, np.nan, 2]
    log = read(f"time,level,valve\n0,1.5,1\n1,{gap},1\n2,2,1\n")
    np.testing.assert_array_equal(log["y"], expected)
    frame = pd.DataFrame({"time": [0, 1, 2], "level": [1.5, gap, 2], "valve": [1, None, pd.NA]})
    np.testing.assert_array_equal(read_log(frame, HEADERS)["y"], expected)


def test_only_an_optional_column_may_be_absent(read):
    headers = HEADERS | {"r": "setpoint"}
    assert_clean(read(csv(), headers, optional=["r", "u"]))
    with pytest.raises(ValueError, match="no column 'setpoint'"):
        read(csv(), headers)


def test_without_times_a_row_of_gaps_keeps_its_place(read):
    log = read("x,u\nm,N\n1,2\nBad,Bad\n3,4\n", {"x": "x", "u": "u"})
    np.testing.assert_array_equal(log["x"], [1, np.nan, 3])
    np.testing.assert_array_equal(read_log({"x": [1, np.nan, 3]}, {"x": "x"})["x"], log["x"])


@pytest.mark.parametrize("frame", [CLEAN, dated("%m/%d/%Y %X")])
def test_rows_that_are_left_out_are_named_in_one_warning(read, frame):
    text = inserted(csv(frame), 9, "Bad,Bad,Bad", ",21,990") + "Mean,29.2,1026\n50 rows\n"
    with pytest.warns(SafetyWarning, match="row 9, row 10, row 54, row 55") as caught:
        assert_clean(read(text))
    assert len(caught) == 1


def test_a_last_row_that_is_cut_off_is_named(read):
    with pytest.warns(SafetyWarning, match="row 52"):
        assert_clean(read(csv() + "150,3"))


NOTED = csv(CLEAN.assign(note=""))
REFUSED = {
    "thousands in a CSV": (inserted(csv(), 9, '20,22,"1,007"'), "row 9.*1.007 or 1007"),
    "thousands in a TSV": ("time\tlevel\tvalve\n0\t1\t980\n1\t1\t1,290\n", "row 3.*1.29 or 1290"),
    "one quotation mark": (inserted(NOTED, 9, '20,22,1,"open'), "row 9: a quotation mark"),
    "two of them": (inserted(NOTED, 9, '19,22,1,"open', '20,22,1,shut"'), "row 9: a quotation"),
    "decimal comma": (inserted(csv(), 9, "20,22,5,1000"), "row 9.*4 cells"),
    "short row": (inserted(csv(), 8, "17,22"), "row 8.*2 cells"),
    "broken number": (inserted(csv(), 9, "20,2.2.5,1"), "row 9, column 'level'"),
    "broken time": (inserted(csv(), 9, "2o,22,1"), "row 9, column 'time'"),
    "percentage": (inserted(csv(), 9, "20,22,45%"), "row 9.*percentage"),
    "two tests": (csv() + csv(), "row 53.*both up and down"),
    "two tests by the clock": (csv(dated("%X")) * 2, "row 53.*both up and down"),
    "no such day": (inserted(csv(dated("%F %X")), 9, "2024-02-31 23:59:20,1,1"), "row 9.*date"),
    "no such clock": (inserted(csv(dated("%X")), 9, "23:79:20,1,1"), "row 9.*23:79"),
    "date lost": (inserted(csv(dated("%F %X")), 9, "23:59:20,1,1"), "row 9.*no date"),
    "date as a count of days": (csv(dated("%X").assign(date=45352)), "row 2, column 'date'"),
    "one stamp": (csv(CLEAN.assign(time=5)), "same time"),
    "no header": (csv(header=False), "Write the names above"),
    "no rows": ("time,level,valve\n", "no time under 'time'"),
}


@pytest.mark.parametrize(("text", "message"), REFUSED.values(), ids=REFUSED)
def test_a_doubtful_log_is_refused_with_its_row(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_a_late_row_settles_the_numbers_above_it(read):
    rows = "".join(f"{time};1,250;1.250\n" for time in range(30))
    log = read(f"time;level;valve\n{rows}30;0,125;1.250,5\n")
    assert (log["y"][0], log["u"][0]) == (1.25, 1250)


NUMBERS = [
    "7",
    "980",
    "1,290",
    "1.290",
    "0,125",
    "-0.125",
    "2.5",
    "2,5",
    "1,290.5",
    "1.290,5",
    "1 290",
    "\u22123e-2",
    "NULL",
]


@pytest.mark.parametrize("separator", ",;\t")
def test_numbers_are_read_and_refused_as_those_of_trials_are(separator, tmp_path):
    path = tmp_path / "table.csv"

    @settings(derandomize=True, max_examples=60, deadline=None, database=None)
    @given(st.lists(st.sampled_from(NUMBERS), min_size=1, max_size=4))
    def check(cells):
        pd.DataFrame({"a": 1, "b": cells}).to_csv(path, sep=separator, index=False)
        try:
            rows = read_trials(path, numbers=["a", "b"], texts={}, required=["a"], units={})
        except ValueError:
            with pytest.raises(ValueError, match="may be"):
                read_log(path, {"a": "a", "b": "b"})
        else:
            expected = np.array([row.cells["b"] for row in rows], dtype=float)
            np.testing.assert_array_equal(read_log(path, {"a": "a", "b": "b"})["b"], expected)

    check()


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(("first", "count"), [(0, 50), (7, 46), (9, 32)])
def test_rows_that_share_a_stamp_are_spread_over_it(read, first, count, order):
    tenths = first + np.arange(count)
    frame = pd.DataFrame({"time": tenths // 10, "level": tenths, "valve": 0})
    log = read(csv(frame[::order]))
    np.testing.assert_allclose(log["time"], np.arange(count) / 10, atol=1e-12)
    np.testing.assert_array_equal(log["y"], tenths)


def test_a_stamp_is_not_spread_over_a_pause(times):
    assert times(0, 0, 1, 1, 60, 60, 61, 61) == [0, 0.5, 1, 1.5, 60, 60.5, 61, 61.5]


@pytest.mark.parametrize("stamps", [(45352.5, 45352.50002), (20240301235959, 20240302000000)])
def test_a_number_that_may_be_a_date_needs_a_unit(times, stamps):
    with pytest.raises(ValueError, match=r"row 2.*may be a date"):
        times(*stamps)
    assert times(*stamps, header="time (s)") == [0, stamps[1] - stamps[0]]
    assert times(45352.5, 45353) == [0, 0.5]


def test_short_clocks_are_told_apart_or_refused(times):
    assert times("23:58", "23:59", "00:00") == [0, 60, 120]
    assert times("23:58", "23:59", "24:01") == [0, 1, 3]
    assert times("59:59", "1:00:01") == [0, 2]
    assert times("00:01.5", "00:02.0") == [0, 0.5]
    assert times("1:00 PM", "1:01 PM") == [0, 60]
    assert times("1.3.2024;10:00", "1.3.2024;10:01", header="date;time") == [0, 60]
    assert times("10:00", "10:01", header="time (mm:ss)") == [0, 1]
    assert times("10:00", "10:01", header="time [hh:mm]") == [0, 60]
    with pytest.raises(ValueError, match=r"row 2.*\(hh:mm\) or \(mm:ss\)"):
        times("10:00", "10:01")


def test_dotted_dates_are_day_first_and_slashes_give_the_shorter_log(times):
    assert times("01.02.2024", "01.03.2024") == [0, 29 * 86_400]
    assert times("01/02/2024", "01/03/2024") == [0, 86_400]
    assert times("01/02/2024", "02/02/2024") == [0, 86_400]
    assert times("12/01/2024", "13/01/2024") == [0, 86_400]
    with pytest.raises(ValueError, match="row 3.*date"):
        times("13/01/2024", "01/14/2024")


@pytest.mark.parametrize("zones", [("+02:00", "+01:00"), (" CEST", " CET"), (" UTC+2", " UTC+1")])
def test_the_end_of_summer_time_is_no_step(times, zones):
    assert times(f"2024-10-27 02:59:59{zones[0]}", f"2024-10-27 02:00:00{zones[1]}") == [0, 1]


def test_a_log_beyond_the_limits_is_refused(read, monkeypatch):
    monkeypatch.setattr(logs, "LIMITS", logs.LIMITS._replace(rows=300))
    frame = pd.DataFrame({"time": np.arange(2000), "level": 1, "valve": 2})
    assert len(read(csv(frame[:300]))["time"]) == 300
    for rows in (301, 2000):
        with pytest.raises(TooLargeError, match="300 rows"):
            read(csv(frame[:rows]))
        with pytest.raises(TooLargeError, match="300 rows"):
            read_log(frame[:rows], HEADERS)
