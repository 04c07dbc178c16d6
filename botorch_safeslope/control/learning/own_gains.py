"""Checks that a log's output is what the trial's gains make of its errors, by some usual law."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy.signal import lfilter

from botorch_safeslope.checks import Array
from botorch_safeslope.control.learning.fitting import Noise
from botorch_safeslope.control.learning.gains import Gains, Stated
from botorch_safeslope.control.learning.kept import Test
from botorch_safeslope.control.learning.law import LawFamily, across_gaps
from botorch_safeslope.control.learning.sampling import held_rows
from botorch_safeslope.space.named import Point

# Errors are shares of the output's own variation.
_EXACT = 0.01  # A law that leaves less needs no second look.
_UNEXPLAINED = 0.5
_SLOW_UNEXPLAINED = 0.4
_SLOW_PARTS = 20  # A slow error is the mean over one of so many parts of the log.
_BETTER = 0.3  # Other gains must cut the error to this share.
# The factors on P, I and D that a coarse log may seem to have, and an exact one.
_COARSE = np.array([1.25, 1.35, 2.0])
_FINE = np.array([1.08, 1.1, 1.25])
_MOST_LAG = 30  # In rows.
_TERMS = ("the proportional action", "the integral", "the derivative")


@np.errstate(all="ignore")
def why_not_own_gains(stated: Stated, x: Point, test: Test, ends: Array) -> str:
    """Return the likely cause if the output does not follow from `x`; else an empty string."""
    if stated.controller is not None:
        return _why_not_controller(stated.controller(dt=test.dt, **x), test, ends)
    gains = stated.gains(x)
    error = _least_error(stated, gains, test, ends)
    if error < _EXACT:
        return ""
    lags = _lags(test)
    # No output answers what is yet to come. One that is late may be so in truth.
    if lags.max() > 1 and (cause := _late_column(stated, gains, test, ends, error)):
        return cause
    factors, other_error = _best_factors(stated, gains, test, ends)
    allowed = _FINE if other_error < min(0.02, error / 10) else _COARSE
    is_off = (factors > allowed) | (factors < 1 / allowed)
    if other_error < min(_BETTER * error, _UNEXPLAINED / 2) and is_off.any():
        return _swap(stated, gains, test, ends) or _name_factors(factors, is_off)
    has_spikes = bool(gains.kd) and _slow_share(gains, test) <= _SLOW_UNEXPLAINED
    if error > _UNEXPLAINED and not has_spikes:
        unexplained = "Was the loop in manual or on and off, or is a column that of another loop?"
        if gains.kd and not test.is_rest_known:
            unexplained += " If the log begins at the step, with the derivative's kick, give rest=."
        if (held := held_rows(test.output)) > 1:
            unexplained = (
                f"It changes only every {held * test.dt:.3g}, so it is scanned or computed more "
                "slowly than the rows come. Log all columns once in each sample of the controller."
            )
        late = _late_column(stated, gains, test, ends, error)
        return _swap(stated, gains, test, ends) or late or unexplained
    return ""


def _share(errors: Array, test: Test) -> float:
    """Return the size of `t` errors beside the output's. A gap may leave the integral off."""
    output = across_gaps(test.output, test)
    shares = []
    for memory in (0.9, 1.0):
        left, whole = Noise(memory, 1.0).whitened(np.array([errors, output]))
        shares.append(np.linalg.norm(left) / (np.linalg.norm(whole) + 1e-300))
    return float(np.nan_to_num(min(shares), nan=np.inf))


def _slow_share(gains: Gains, test: Test) -> float:
    """Return the share of the output's slow changes that the textbook's law leaves, beyond noise.

    A slow logger misses what caused each spike of the derivative, and those mislead a fit.
    """
    error = test.setpoint - test.measurement
    action = gains.kp * error + gains.ki * test.dt * np.cumsum(error)
    action -= gains.kd * np.gradient(test.measurement, test.dt)
    # From one mean to the next, since the integral drifts with the noise that was not logged.
    window = np.repeat([1, -1], max(len(error) // _SLOW_PARTS, 1))
    misses = across_gaps(action - test.output, test)
    spikes = len(window) * (1.48 * np.median(np.abs(np.diff(misses)))) ** 2 / 2
    left = max(np.convolve(misses, window, "valid").var() - spikes, 0) ** 0.5
    whole = np.convolve(across_gaps(test.output, test), window, "valid").std()
    return float(np.nan_to_num(left / whole, nan=np.inf))


def _least_error(stated: Stated, gains: Gains, test: Test, ends: Array) -> float:
    """Return the `_share` that the best law leaves."""
    family = LawFamily(stated, [(gains, test)], ends)
    errors = family.errors(family.best_fit(family.errors).scores)[0][0]
    return _share(errors, family.tests[0])


def _best_factors(stated: Stated, gains: Gains, test: Test, ends: Array) -> tuple[Array, float]:
    """Return the factors on P, I and D that explain a log best, and the error that they leave."""
    family = LawFamily(stated, [(gains, test)], ends)
    first = _regressed_factors(gains, test, ends)

    def factors_at(scores: Array) -> Array:
        return first[:, None] * np.exp(scores.T[-3:] * np.array([[0.3], [0.5], [1.0]]))

    def errors(scores: Array) -> list[Array]:
        return family.errors(scores, factors_at(scores))

    scores = family.best_fit(errors, further=3).scores
    factors = np.where(np.array(gains[:3], dtype=float) == 0, 1.0, factors_at(scores)[:, 0])
    error = _share(errors(scores)[0][0], family.tests[0])
    # A term that is too faint to show has no factor.
    for term in range(3):
        restored = scores.copy()
        restored[0, term - 3] = -np.log(abs(first[term])) / (0.3, 0.5, 1.0)[term]
        if first[term] > 0 and _share(errors(restored)[0][0], family.tests[0]) < 2 * error:
            factors[term] = 1.0
    # A series form adds to P, so a fit may trade one for the other.
    if gains.may_interact:
        p, i, d = factors_at(scores)[:, 0]
        interaction = i * d * gains.ki * gains.kd / gains.kp**2
        whole = p + family.forms(scores).series[0] * interaction / p
        if np.isclose(whole, [1, 1 + interaction], rtol=0.03).any():
            factors[0] = 1.0
    return factors, error


def _regressed_factors(gains: Gains, test: Test, ends: Array) -> Array:
    """Return first guesses of the factors, by least squares on the outputs that are not clipped."""
    error = test.setpoint - test.measurement
    is_seen = test.last_seen == np.arange(len(error))
    is_free = is_seen & (ends[0] < test.output) & (test.output < ends[1])
    terms = [
        -gains.kp * test.measurement,
        gains.ki * test.dt * np.cumsum(np.where(is_free, error, 0)),
        np.cumsum(np.where(is_free, 0, error)),
        np.cumsum(~is_seen),
        test.setpoint,
        np.ones(len(error)),
    ]
    for pole in (0.0, 0.5, 0.8, 0.95):
        terms += list(lfilter([1, -1], [1, -pole], [test.measurement, test.setpoint]))
    table = np.column_stack(terms)[is_free]
    if len(table) < 2 * len(terms):
        return np.ones(3)
    table_scales = np.linalg.norm(table, axis=0) + 1e-300
    solved = np.linalg.lstsq(table / table_scales, test.output[is_free], rcond=None)[0]
    p, i = (solved / table_scales)[:2]
    p = p if gains.kp and p else 1.0
    return np.array([p, i if gains.ki and i * p > 0 else p, np.sign(p)])


def _name_factors(factors: Array, is_off: Array) -> str:
    if factors[0] < 0:
        return (
            "It acts with the opposite sign. If more output lowers the measurement, as in cooling, "
            "make kp negative, in the start and in its range."
        )
    found = " and ".join(f"{factors[i]:.2g} times {_TERMS[i]}" for i in np.flatnonzero(is_off))
    ratio = max(factors[1], 1 / factors[1]) if not is_off[0] else 1.0
    cause = "Is it another trial's file, or does the controller count its gains otherwise?"
    if 30 < ratio < 120 or 1800 < ratio < 7200:
        cause = "Is one time in minutes or hours, and one in seconds? See time_unit."
    elif 500 < ratio < 1800 and factors[1] < 1:
        cause = "Is the log's time in milliseconds?"
    elif 500 < ratio < 1800:
        cause = "Do the gains count in milliseconds, or in samples? See time_unit."
    elif 40_000 < ratio < 200_000:
        cause = "Is its time in days, as a spreadsheet counts? Format that column as a date."
    return f"It has {found}. {cause}"


def _swap(stated: Stated, gains: Gains, test: Test, ends: Array) -> str:
    """Say so if the gains explain the log with two of its columns the other way round."""
    columns = [test.setpoint + test.origin, test.measurement + test.origin, test.output]
    # To swap the set point and the measurement turns the sign too, but a set point has few values.
    is_setpoint_smooth = len(np.unique(columns[0])) < len(np.unique(columns[1]))
    for first, second in list(combinations(range(3), 2))[is_setpoint_smooth:]:
        other = list(columns)
        other[first], other[second] = other[second], other[first]
        setpoint, measurement, output = other
        swapped = replace(
            test,
            setpoint=setpoint - measurement[0],
            measurement=measurement - measurement[0],
            output=output,
            is_rest_known=False,
        )
        if _least_error(stated, gains, swapped, stated.ends) < 0.1:
            return "Two of its columns seem to be swapped."
    return ""


def _lags(test: Test) -> Array:
    """Return by how many rows the set point and the measurement follow the output's answer."""
    most = min(_MOST_LAG, len(test.output) // 4)
    bends = np.diff([test.output, test.setpoint, test.measurement], 2)
    # The measurement's noise is small beside the kick of a step, so only the signs count for it.
    pairs = [bends[:2], np.sign(bends[::2])]
    matches = [np.correlate(np.pad(signal, most), output) for output, signal in pairs]
    return np.array([np.abs(it).argmax() - most if it.any() else 0 for it in matches])


def _late_column(stated: Stated, gains: Gains, test: Test, ends: Array, error: float) -> str:
    """Say so if the gains explain the log far better with its columns shifted in time."""
    lags = _lags(test)
    if np.abs(lags).max() < 2 or held_rows(test.output) > 1:
        return ""
    rows = (np.arange(len(test.output)) + lags[:, None]).clip(0, len(test.output) - 1)
    shifted = replace(test, setpoint=test.setpoint[rows[0]], measurement=test.measurement[rows[1]])
    if not _least_error(stated, gains, shifted, ends) < _BETTER * min(error, _UNEXPLAINED):
        return ""
    lags = np.append(lags, 0)
    name = ("set point", "measurement", "output")[lags.argmax()]
    return (
        f"Its {name} is logged about {np.ptp(lags) * test.dt:.3g} late, in the log's unit of "
        "time. Shift that column, or log all columns at the same moment."
    )


def _why_not_controller(step: Callable[..., Array], test: Test, ends: Array) -> str:
    """Replay the user's own controller, and compare its action with the logged one."""
    pairs = zip(test.setpoint, test.measurement, strict=True)
    action = np.array([step(setpoint, np.array(measured)) for setpoint, measured in pairs], float)
    action = action.reshape(len(test.output))

    def error_at(factor: float) -> float:
        replayed = np.clip(test.rest + factor * action, *ends)
        return _share(across_gaps(replayed - test.output, test), test)

    error = error_at(1.0)
    sizes = np.geomspace(0.01, 100, 201)
    factor = min(np.concatenate([sizes, -sizes]), key=error_at)
    if error_at(factor) < _BETTER * error and not 1 / _FINE[0] < factor < _FINE[0]:
        return f"It has {factor:.2g} times the action of your controller=. Check its units."
    if error > _UNEXPLAINED / 2:
        return f"Your controller= misses it by {error:.0%} of its variation. Is that the real law?"
    return ""
