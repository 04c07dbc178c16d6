"""Logs that were once misread. Each truth is worked out here, from the oven's own samples."""

import numpy as np
import pandas as pd
import pytest

from botorch_safeslope import Range, SafetyWarning, Study
from botorch_safeslope.control import PIDLearner, fit_plant
from botorch_safeslope.control.learning.signals import NO_ENDS, signals_of
from botorch_safeslope.errors import NoSafePointError

BOLD = {"kp": 5.0, "ti": 70.0}
SLOW = {"kp": 2.0, "ti": 200.0}


def step(time):
    return np.where(time < 30, 21.0, 30.0)


def oven(
    setpoint_at=step,
    gains=BOLD,
    dt=3.0,
    duration=600.0,
    level=21.0,
    errors=None,
    load=(0, 0),
    sd=0.03,
):
    """Return a PI loop's log. `errors` are the sensor's, by row, and the controller sees them.

    `load` is the time and the size of a step in the heater's power.
    """
    time = dt * np.arange(round(duration / dt))
    setpoints = setpoint_at(time) - 21 + level
    noise = np.random.default_rng(0).normal(0, sd, len(time))
    for row, error in (errors or {}).items():
        noise[row] += error
    heater = sensor = integral = 0.0
    rows = []
    for now, setpoint, error in zip(time, setpoints, noise, strict=True):
        measured = level + sensor + error
        wanted = 20 + gains["kp"] * (setpoint - measured) + integral
        power = min(max(wanted, 0), 100)
        if power == wanted:
            integral += gains["kp"] * dt / gains["ti"] * (setpoint - measured)
        sensor += (heater - sensor) * dt / 140
        upset = load[1] if now >= load[0] else 0
        heater += (0.6 * (power + upset - 20) - heater) * dt / 20
        rows.append((now, setpoint, measured, power))
    return pd.DataFrame(rows, columns=["time", "setpoint", "measurement", "output"]).round(4)


def truth_of(log):
    dt = log.time[1]
    target = log.setpoint.max()
    unsettled = log.time[(log.measurement - target).abs() > 0.05 * 9]
    return {
        "iae": dt * (log.setpoint - log.measurement).abs().sum(),
        "overshoot": max(log.measurement.max() - target, 0),
        "travel": log.output.diff().abs().sum(),
        "settling_time": unsettled.max() + dt - 30,
    }


def new_study(gains=BOLD, rest=None, **limits):
    return Study(
        {"kp": Range(1, 20, log=True), "ti": Range(40, 400, log=True)},
        minimize="iae",
        upper={"overshoot": 0.5, "travel": 5000, "settling_time": 5000} | limits,
        start=gains,
        simulator=PIDLearner(output=(0, 100), rest=rest),
    )


def told(log, gains=BOLD, **limits):
    study = new_study(gains, **limits)
    study.tell(gains, log=log)
    return study.history[0]


def assert_read(row, truth, names=("iae", "overshoot", "travel", "settling_time")):
    assert truth["overshoot"] > 0.5
    assert row["outcome"] == "unsafe"
    for name in names:
        assert row[name] == pytest.approx(truth[name], rel=0.02), name


def assert_refused(log, message):
    study = new_study()
    with pytest.raises(ValueError, match=message):
        study.tell(BOLD, log=log)
    assert not study.history


def saved(log, path, **options):
    log.to_csv(path, index=False, **options)
    return path


# The start of most of these studies breaks its limit, which they warn of.
pytestmark = pytest.mark.filterwarnings("ignore::botorch_safeslope.SafetyWarning")


def test_a_set_point_that_is_put_back_in_the_last_row_hides_no_overshoot():
    log = oven(lambda time: np.where(time < 597, step(time), 21.0))
    assert_read(told(log), truth_of(log))


@pytest.mark.parametrize("rows", [1, 5])
def test_a_set_point_that_is_put_back_leaves_a_safe_trial_safe(rows):
    log = oven(lambda time: np.where(time < 600 - 3 * rows, step(time), 21.0))
    limit = 1.1 * truth_of(log)["overshoot"]
    assert told(log, overshoot=limit)["outcome"] == "safe"


def test_a_filtered_step_is_one_move():
    log = oven(lambda time: 21 - 9 * np.expm1(-(time - 27).clip(0) / 10))
    assert_read(told(log), truth_of(log))


def test_filtered_steps_of_several_sizes_keep_their_targets():
    def setpoint_at(time):
        steps = [(27, 12), (900, -3), (1800, 1.5)]
        return 21 - sum(size * np.expm1(-(time - at).clip(0) / 40) for at, size in steps)

    log = oven(setpoint_at, duration=2700)
    overshoot = log.measurement[log.time < 900].max() - 33
    assert told(log)["overshoot"] == pytest.approx(overshoot, abs=0.01)


def test_a_ramp_is_one_move():
    log = oven(lambda time: 21 + 9 * ((time - 27) / 60).clip(0, 1))
    assert_read(told(log), truth_of(log))


def test_one_odd_cell_of_the_set_point_is_no_move():
    log = oven()
    truth = truth_of(log)
    log.loc[150, "setpoint"] = 30.01
    assert_read(told(log), truth)


@pytest.mark.parametrize("cell", ["Bad", 30.4])
def test_a_peak_beyond_the_sensors_range_is_not_safe(cell, tmp_path):
    log = oven()
    assert truth_of(log)["overshoot"] > 1
    log["measurement"] = log.measurement.astype(object).mask(log.measurement > 30.4, cell)
    assert told(saved(log, tmp_path / "log.csv"))["outcome"] == "unchecked"


def test_a_gap_over_the_peak_of_a_long_log_is_not_safe():
    log = oven(duration=9000)
    is_kept = (log.measurement < 30.3) | (log.time > 600)
    assert told(log[is_kept])["outcome"] == "unchecked"


def test_a_few_scattered_gaps_change_nothing():
    log = oven()
    row = told(log.drop([25, 70, 71, 120, 160]), overshoot=1.1 * truth_of(log)["overshoot"])
    assert row["outcome"] == "safe"
    assert row["iae"] == pytest.approx(truth_of(log)["iae"], rel=0.02)


@pytest.mark.parametrize("duration", [60, 105])
def test_a_log_that_ends_before_its_peak_is_not_safe(duration):
    log = oven(duration=duration)
    assert log.measurement.max() < 30
    assert told(log)["outcome"] == "unchecked"


def test_a_slow_start_that_creeps_up_to_its_set_point_is_safe():
    assert told(oven(gains=SLOW), SLOW)["outcome"] == "safe"


@pytest.mark.parametrize(("name", "separator"), [("log.csv", ","), ("log.tsv", "\t")])
def test_a_comma_between_thousands_is_no_gap_and_no_decimal_mark(name, separator, tmp_path):
    log = oven(level=990.0)
    log["measurement"] = [f"{it:,.0f}" for it in log.measurement + 0.5]
    log["setpoint"] = log.setpoint.astype(int)
    assert "1,001" in set(log.measurement)
    assert_refused(saved(log, tmp_path / name, sep=separator), r"'1,00\d' may be")


def test_a_stray_quotation_mark_loses_no_rows(tmp_path):
    log = oven()
    lines = log.assign(remark="").to_csv(index=False).splitlines()
    lines[20] += '"lid open'
    path = tmp_path / "log.csv"
    path.write_text("\n".join(lines))
    assert_refused(path, "quot")


@pytest.mark.parametrize("dt", [0.1, 1.5])
def test_stamps_in_whole_seconds_lose_and_add_no_rows(dt):
    log = oven(dt=dt)
    assert_read(told(log.assign(time=np.floor(log.time))), truth_of(log))


@pytest.mark.parametrize(
    ("header", "form"), [("time", None), ("time (mm:ss)", "%M:%S"), ("time", "%d %b %Y %H:%M:%S")]
)
def test_dates_and_clocks_count_in_seconds(header, form):
    log = oven()
    moments = pd.Timestamp("2025-03-31 23:00") + pd.to_timedelta(log.time, unit="s")
    stamps = moments.astype("datetime64[ns]") if form is None else moments.dt.strftime(form)
    stamped = log.assign(time=stamps).rename(columns={"time": header})
    assert_read(told(stamped), truth_of(log))


@pytest.mark.parametrize(
    ("column", "value"), [("output", -9999), ("measurement", 85), ("measurement", -127)]
)
def test_a_false_value_is_left_out_and_named(column, value):
    log = oven()
    truth = truth_of(log)
    log.loc[100, column] = value
    with pytest.warns(SafetyWarning, match=f"{column} = {value} at time 300"):
        assert_read(told(log), truth)


def test_a_spike_that_the_controller_answered_counts():
    log = oven(errors={150: 5.0})
    assert_read(told(log), truth_of(log), names=("overshoot", "travel"))


def test_a_test_that_takes_a_hundredth_of_its_log_shows_the_plant():
    log = oven(duration=60_000)
    study = new_study(overshoot=5, travel=1e5)
    study.tell(BOLD, log=log)
    for name, value in truth_of(log).items():
        assert study.history[0][name] == pytest.approx(value, rel=0.02), name
    found = {name: it.value for name, it in study.insights().parameters.items()}
    assert found["gain"] == pytest.approx(0.6, rel=0.1)
    assert found["lag"] + found["dead time"] == pytest.approx(160, rel=0.15)
    assert 0 < found["dead time"] < 50


def test_an_output_that_is_only_on_or_off_is_refused():
    log = oven()
    log["output"] = np.where(log.measurement < log.setpoint, 100.0, 0.0)
    assert_refused(log, "does not follow from these gains")


def test_swapped_columns_are_refused():
    log = oven(level=312.0).rename(columns={"measurement": "output", "output": "measurement"})
    assert_refused(log, "another signal|swapped")


def test_a_log_refused_for_its_outputs_still_withdraws_an_unsafe_point():
    study = new_study()
    assert study.ask() == BOLD
    log = oven()
    assert truth_of(log)["overshoot"] > 0.5
    with pytest.raises(ValueError, match="outside the output's range"):
        study.tell(BOLD, log=log.assign(output=2.55 * log.output))
    with pytest.raises(NoSafePointError):
        study.ask()


def test_an_overshoot_that_a_load_caused_is_neither_safe_nor_a_ban():
    gains = {"kp": 4.0, "ti": 160.0}
    quiet = truth_of(oven(gains=gains, duration=900))
    loaded = oven(gains=gains, duration=900, load=(500, 15))
    assert quiet["overshoot"] < 0.5 < truth_of(loaded)["overshoot"]
    study = new_study(gains)
    with pytest.warns(SafetyWarning, match="a load upset the test"):
        study.tell(gains, log=loaded)
    assert study.history[0]["outcome"] == "unchecked"
    assert study.history[0]["iae"] == pytest.approx(quiet["iae"], rel=0.05)


def test_a_load_that_is_taken_out_of_a_log_cannot_make_its_broken_limit_safe(monkeypatch):
    log = oven(duration=900)
    assert truth_of(log)["overshoot"] > 0.5
    load = np.array([60.0, 15.0])
    monkeypatch.setattr("botorch_safeslope.control.learning.reading.find_load", lambda _: load)
    monkeypatch.setattr(
        "botorch_safeslope.control.learning.reading._conversion",
        lambda loop, point, measured: (-0.9 * measured, np.zeros(4)),
    )
    study = new_study(BOLD)
    with pytest.warns(SafetyWarning, match="a load upset the test"):
        study.tell(BOLD, log=log)
    assert study.history[0]["outcome"] == "unchecked"


@pytest.mark.parametrize(("typed", "seconds"), [(33, 6), (300, 3), (31, 30)])
def test_a_set_point_that_is_corrected_on_the_way_hides_no_overshoot(typed, seconds):
    log = oven(lambda time: np.where((time >= 30) & (time < 30 + seconds), typed, step(time)))
    assert_read(told(log), {"overshoot": log.measurement.max() - 30}, names=["overshoot"])


@pytest.mark.parametrize(
    ("trim", "at"), [(0.3, 801), (0.8, 801), (0.3, 135), (0.15, 801), (-0.15, 801)]
)
def test_a_trim_is_not_taken_off_the_overshoot(trim, at):
    log = oven(lambda time: step(time) + trim * (time >= at), duration=1500)
    overshoot = (log.measurement - log.setpoint).max()
    assert told(log)["overshoot"] == pytest.approx(overshoot, abs=1e-3)


def test_a_log_that_begins_on_the_way_to_its_peak_is_not_safe():
    log = oven(duration=900)
    late = log[(log.measurement > 30.6).idxmax() :]
    assert late.measurement.max() > 31.5
    assert told(late, overshoot=1.0)["outcome"] == "unchecked"


@pytest.mark.parametrize("decimals", [2, 10])
def test_an_outage_that_was_filled_with_a_line_is_a_gap(decimals):
    log = oven(dt=1.0, duration=900)
    log.loc[100:310, ["measurement", "output"]] = np.nan
    log = log.interpolate().round(decimals)
    assert told(log, overshoot=1.0)["outcome"] == "unchecked"


def test_a_log_that_is_interpolated_everywhere_has_no_gap():
    log = oven(dt=1.0)
    truth = truth_of(log)
    log["measurement"] = np.interp(log.time, log.time[::15], log.measurement[::15])
    columns = {name: log[name].to_numpy() for name in log}
    signals = signals_of(columns, {name: name for name in log}, NO_ENDS)
    assert signals.measurement.is_seen.all()
    assert signals.measurement.values.max() - 30 == pytest.approx(truth["overshoot"], abs=0.15)


@pytest.mark.parametrize(("value", "rows"), [(-9999, 2), (-127, 3), (85, 2), (85, 3)])
def test_a_fault_value_in_a_few_rows_is_left_out_and_named(value, rows):
    log = oven()
    truth = truth_of(log)
    log.loc[100 : 99 + rows, "measurement"] = value
    with pytest.warns(SafetyWarning, match=f"300, measurement = {value} at time 303"):
        assert_read(told(log), truth)


@pytest.mark.parametrize("rest", [None, 20])
@pytest.mark.parametrize("after_peak", [-20, 0, 5, 20, 50])
def test_a_log_that_begins_near_or_after_its_peak_is_not_safe(after_peak, rest):
    log = oven(duration=900)
    limit = 0.9 * truth_of(log)["overshoot"]
    study = new_study(rest=rest, overshoot=limit)
    try:
        study.tell(BOLD, log=log[log.measurement.idxmax() + after_peak :])
    except ValueError as error:
        refusal = str(error)
    else:
        refusal = ""
    assert "after its step" in refusal or study.history[0]["outcome"] != "safe"


@pytest.mark.parametrize("gains", [BOLD, {"kp": 15.0, "ti": 200.0}], ids=["free", "clipped"])
def test_a_log_that_begins_with_the_step_is_read_once_its_rest_is_given(gains):
    log = oven(gains=gains, duration=900)[10:].reset_index(drop=True)
    overshoot = log.measurement.max() - 30
    row = told(log, gains, rest=20, overshoot=5)
    assert row["outcome"] == "safe"
    assert row["overshoot"] == pytest.approx(overshoot)
    assert row["travel"] == pytest.approx(log.output.diff().abs().sum() + log.output[0] - 20)


def test_a_log_that_begins_with_the_step_asks_for_its_rest():
    with pytest.warns(SafetyWarning, match="rest="):
        assert told(oven()[10:], overshoot=5)["outcome"] == "unchecked"


def test_a_log_that_begins_on_the_way_with_a_clipped_output_cannot_keep_a_limit_on_iae():
    gains = {"kp": 19.0, "ti": 200.0}
    log = oven(gains=gains)
    assert log.output[17] == 100
    row = told(log[17:], gains, rest=20, overshoot=5, iae=0.9 * truth_of(log)["iae"])
    assert row["outcome"] == "unchecked"


def test_the_reference_test_shows_where_a_later_log_should_begin():
    log = oven(duration=900)
    study = new_study(SLOW, overshoot=5)
    study.tell(SLOW, log=oven(gains=SLOW, duration=900))
    study.tell(BOLD, log=log[10:])
    study.tell(BOLD, log=log[log.measurement.idxmax() :])
    assert [row["outcome"] for row in study.history] == ["safe", "safe", "unchecked"]
    assert study.history[1]["overshoot"] == pytest.approx(truth_of(log)["overshoot"], rel=0.03)


@pytest.mark.parametrize("decimals", [2, 4])
@pytest.mark.parametrize("every", [2, 3, 10])
def test_a_slow_logger_cannot_keep_a_limit_on_travel(every, decimals):
    log = oven(dt=1.0).round(decimals)
    whole = truth_of(log)["travel"]
    shown = log.output[::every].diff().abs().sum()
    assert shown < 0.9 * whole
    with pytest.warns(SafetyWarning, match="between its rows"):
        assert told(log[::every], overshoot=5, travel=0.95 * whole)["outcome"] == "unchecked"
    assert told(log[::every], overshoot=5, travel=0.95 * shown)["outcome"] == "unsafe"


@pytest.mark.parametrize("decimals", [1, 2, 4])
def test_a_log_of_every_sample_keeps_its_travel_however_it_is_rounded(decimals):
    log = oven(dt=1.0).round(decimals)
    row = told(log, overshoot=5)
    assert row["outcome"] == "safe"
    assert row["travel"] == pytest.approx(truth_of(log)["travel"], rel=0.01)


def test_tags_with_rows_of_their_own_keep_their_travel():
    log = oven(dt=1.0)
    tags = [log[[name]].assign(time=log.time + i / 100) for i, name in enumerate(log.columns[1:])]
    row = told(pd.concat(tags).sort_values("time"), overshoot=5)
    assert row["travel"] == pytest.approx(truth_of(log)["travel"], rel=0.02)


@pytest.mark.parametrize("name", ["travel", "settling_time", "iae"])
def test_a_told_reading_cannot_hide_a_limit_that_the_log_breaks(name):
    log = oven()
    limit = 0.9 * truth_of(log)[name]
    study = new_study(overshoot=5, **{name: limit})
    with pytest.raises(ValueError, match=f"told {name} would hide"):
        study.tell(BOLD, {name: 0.9 * limit}, log=log)
    assert not study.history


@pytest.mark.parametrize("began", ["2025-03-30 01:58:30", "2025-10-26 02:58:30+02:00"])
def test_a_change_of_the_clock_is_named_unless_the_times_have_offsets(began):
    log = oven()
    first = pd.Timestamp(began, tz="Europe/Berlin")
    moments = first + pd.to_timedelta(log.time, unit="s")
    assert_refused(log.assign(time=moments.dt.strftime("%Y-%m-%d %H:%M:%S")), "summer time")
    assert_read(told(log.assign(time=[it.isoformat() for it in moments])), truth_of(log))


@pytest.mark.parametrize(
    ("column", "name"),
    [("setpoint", "set point"), ("measurement", "measurement"), ("output", "output")],
)
def test_a_tag_that_is_logged_late_is_named(column, name):
    log = oven(dt=1.0)
    log[column] = log[column].shift(4).bfill()
    assert_refused(log, f"Its {name} is logged about 4 late")


def test_an_output_that_is_scanned_slowly_is_named():
    log = oven(dt=1.0)
    log["output"] = log.output.where(log.index % 10 == 5).ffill().bfill()
    assert_refused(log, "changes only every 10,")


def loop(kp, ti, lags=(8, 300), gain=1.5, weight=1.0, noise=0.01, size=9.0, rest=50.0):
    """Return 800 s of a PI loop with two lags, whose set point steps at 30 s."""
    errors = np.random.default_rng(0).normal(0, noise, 800)
    inner = outer = integral = 0.0
    rows = []
    for now, error in enumerate(errors):
        setpoint = size if now >= 30 else 0.0
        measured = outer + error
        output = rest + kp * (weight * setpoint - measured) + integral
        integral += kp / ti * (setpoint - measured)
        outer += (inner - outer) / lags[1]
        inner += (gain * (output - rest) - inner) / lags[0]
        rows.append((now, 21 + setpoint, 21 + measured, output))
    return pd.DataFrame(rows, columns=["time", "setpoint", "measurement", "output"])


def row_of(log, gains, upper, **settings):
    ranges = {"kp": Range(0.1, 60, log=True), "ti": Range(5, 1000, log=True)}
    ranges = {name: ranges[name] for name in gains}
    study = Study(
        ranges, minimize="iae", upper=upper, start=gains, simulator=PIDLearner(**settings)
    )
    study.tell(gains, log=log)
    return study.history[0]


def travel_of(log):
    return log.output.diff().abs().sum()


def test_a_log_that_begins_at_an_undershoot_is_no_small_step_from_rest():
    gains = {"kp": 6.0, "ti": 27.0}
    log = loop(**gains, size=3, noise=0.003)
    upper = {"overshoot": 0.7 * (log.measurement.max() - 24)}
    integral = log.output - 50 - 6 * (log.setpoint - log.measurement)
    # Here the integral passes its value at rest, so the first output is just the kick.
    row = integral[log.measurement.idxmax() + 40 :].gt(0).idxmax()
    assert log.measurement[row:].max() - 24 < upper["overshoot"]
    for first in range(row - 2, row + 3):
        assert row_of(log[first:], gains, upper, rest=50)["outcome"] == "unchecked"


def test_a_log_that_begins_on_the_way_up_cannot_keep_a_limit_on_iae():
    gains = {"kp": 4.0, "ti": 130.0}
    log = loop(**gains, lags=(20, 140), gain=0.6, weight=0)
    # The integral has just made up for the kick that this controller lacks.
    row = (log.output - 50 > 4 * (log.setpoint - log.measurement))[31:].idxmax()
    upper = {"iae": 0.9 * (log.setpoint - log.measurement).abs().sum()}
    assert row_of(log[row:], gains, upper, rest=50)["outcome"] == "unchecked"


def test_a_weighted_log_that_begins_with_the_step_names_a_cure_that_works():
    gains = {"kp": 4.0, "ti": 130.0}
    log = loop(**gains, lags=(20, 140), gain=0.6, weight=0.5)
    with pytest.warns(SafetyWarning, match=r"\(log a few rows before the step\)"):
        assert row_of(log[30:], gains, {"overshoot": 1}, rest=50)["outcome"] == "unchecked"
    assert row_of(log[27:], gains, {"overshoot": 1}, rest=50)["outcome"] == "safe"


@pytest.mark.parametrize("rest", [None, 50])
@pytest.mark.parametrize("late", [0, 4, 10, 50])
def test_a_plant_that_is_fitted_to_a_late_log_is_right_or_refused(late, rest):
    log = loop(4, 130, lags=(20, 140), gain=0.6)[30 + late :]
    try:
        plant = fit_plant(log, rest=rest)
    except ValueError as error:
        refusal = str(error)
        assert (late, rest) != (0, 50)
    else:
        refusal = ""
        assert float(str(plant).split()[1]) == pytest.approx(0.6, rel=0.1)
    assert not refusal or "before the step" in refusal


@pytest.mark.parametrize("decimals", [0, 1])
@pytest.mark.parametrize("every", [2, 5])
def test_a_slow_logger_that_rounds_coarsely_cannot_keep_a_limit_on_travel(every, decimals):
    gains = {"kp": 10.0, "ti": 90.0}
    whole = loop(**gains, size=1)
    log = whole[::every].round({"measurement": decimals + 1, "output": decimals})
    upper = {"travel": 0.9 * travel_of(whole)}
    assert travel_of(log) < upper["travel"]
    for settings in ({}, {"sample_time": 1}):
        assert row_of(log, gains, upper, **settings)["outcome"] == "unchecked"


def test_a_p_controller_needs_its_period_only_if_noise_could_pass_the_limit():
    gains = {"kp": 4.0}
    log = loop(4, np.inf, lags=(8, 100), gain=10, size=3)
    upper = {"travel": 1.2 * travel_of(log)}
    with pytest.warns(SafetyWarning, match="sample_time="):
        assert row_of(log, gains, upper)["outcome"] == "unchecked"
    assert row_of(log, gains, upper, sample_time=1)["outcome"] == "safe"
    assert row_of(log[::2], gains, upper, sample_time=1)["outcome"] == "unchecked"
    assert row_of(log, gains, {"travel": 20 * travel_of(log)})["outcome"] == "safe"
    smooth = loop(4, np.inf, lags=(8, 100), gain=10, size=3, noise=0).round(3)
    assert row_of(smooth, gains, {"travel": 1.2 * travel_of(smooth)})["outcome"] == "safe"


def test_a_period_is_stored_only_if_it_is_given():
    assert "sample_time" not in PIDLearner()._describe()
    assert PIDLearner(sample_time=2)._describe()["sample_time"] == 2
    with pytest.raises(ValueError, match="sample_time"):
        PIDLearner(sample_time=0)


def test_rounding_that_hides_the_travel_of_noise_leaves_its_limit_unchecked():
    gains = {"kp": 1.7, "ti": 43.0}
    whole = loop(**gains, lags=(20, 40), gain=0.6, noise=0.004, size=1)
    log = whole.round({"measurement": 2, "output": 1})
    upper = {"travel": 0.9 * travel_of(whole)}
    assert travel_of(log) < upper["travel"]
    with pytest.warns(SafetyWarning, match="more digits"):
        assert row_of(log, gains, upper, sample_time=1)["outcome"] == "unchecked"


@pytest.mark.parametrize("drift", [0.02, 0.2])
def test_the_outputs_level_at_rest_is_no_travel(drift):
    gains = {"kp": 1.7, "ti": 43.0}
    log = loop(**gains, lags=(20, 40), gain=0.6, noise=0, size=1)
    # The first rows are not still, and the first two outputs are equal.
    log.loc[10:12, "measurement"] += drift
    log.loc[10:12, "output"] -= 1.7 * drift
    log = log.round({"measurement": 2, "output": 1})
    row = row_of(log, gains, {"travel": 40}, sample_time=1)
    assert row["travel"] == pytest.approx(travel_of(log))


@pytest.mark.parametrize("decimals", [1, 2])
@pytest.mark.parametrize(("kp", "ti", "size"), [(1, 34, 1), (1.7, 25, 1), (3, 55, 9), (4, 33, 9)])
def test_a_smooth_log_that_is_rounded_has_no_gap_and_no_flat_top(kp, ti, size, decimals):
    log = loop(kp, ti, lags=(8, 40), gain=0.6, noise=0, size=size).round(decimals)
    row = row_of(log, {"kp": kp, "ti": ti}, {"overshoot": size})
    assert row["outcome"] == "safe"
    assert row["overshoot"] == pytest.approx(log.measurement.max() - 21 - size, abs=1e-9)


def test_a_period_that_is_given_later_has_the_logs_scored_again(tmp_path):
    log = loop(4, np.inf, lags=(8, 100), gain=10, size=3)
    options = {"minimize": "iae", "upper": {"travel": 1.2 * travel_of(log)}, "start": {"kp": 4.0}}
    options["journal"] = tmp_path / "loop.jsonl"
    Study({"kp": Range(1, 9)}, simulator=PIDLearner(), **options).tell({"kp": 4.0}, log=log)
    again = Study({"kp": Range(1, 9)}, simulator=PIDLearner(sample_time=1), **options)
    assert again.history[0]["outcome"] == "safe"
    assert again.history[0]["travel"] == pytest.approx(travel_of(log))


@pytest.mark.filterwarnings("ignore::botorch_safeslope.SafetyWarning")
@pytest.mark.parametrize("every", [2, 3, 8])
def test_a_logger_that_slows_down_cannot_keep_a_limit_on_travel(every):
    log = oven(gains=SLOW, duration=1800)
    thinned = log[(log.time < 600) | (log.index % every == 0)]
    row = told(thinned, SLOW, travel=0.9 * truth_of(log)["travel"])
    assert row["outcome"] != "safe"


@pytest.mark.parametrize("row", [0, 150])
def test_a_row_of_zeros_is_left_out_whole(row):
    log = oven()
    truth = truth_of(log)
    log.loc[row, ["setpoint", "measurement", "output"]] = 0
    with pytest.warns(SafetyWarning, match="setpoint = 0"):
        assert_read(told(log), truth)


def test_a_fault_code_in_eight_rows_is_a_gap():
    log = oven(duration=1500)
    truth = truth_of(log)
    log.loc[400:407, "measurement"] = -9999
    with pytest.warns(SafetyWarning, match="-9999"):
        assert_read(told(log), truth)


def test_a_load_during_the_rise_is_found_and_does_not_pass_for_a_smaller_gain():
    plant = fit_plant(oven(load=(90, -15), sd=0.01))
    assert plant.transfer_function().dcgain() == pytest.approx(0.6, rel=0.1)


@pytest.mark.parametrize("step_of_sensor", [0.1, 0.5])
def test_the_steps_of_a_sensor_on_a_level_are_not_taken_for_a_load(step_of_sensor):
    level = flow = integral = 0.0
    rows = []
    for time in range(500):
        error = 5.0 * (time >= 20) - level
        valve = 1.37 * error + integral
        integral += 1.37 / 125 * error
        rounded = step_of_sensor * round(level / step_of_sensor)
        rows.append((time, 5.0 * (time >= 20), rounded, 50 + valve))
        level += flow
        flow += (0.02 * valve - flow) / 12
    log = pd.DataFrame(rows, columns=["time", "setpoint", "measurement", "output"])
    row = told(log, {"kp": 1.37, "ti": 125.0}, overshoot=3)
    assert row["overshoot"] == pytest.approx(log.measurement.max() - 5, abs=0.01)
