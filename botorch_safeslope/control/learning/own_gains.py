"""Checks that a log's output is what the trial's gains make of its errors, by some usual law.

The *error* of a law is what it leaves of the output, as a share of the output's own variation. If
that is large, other explanations are tried: *factors* on the terms P, I and D, two columns that
were swapped, or one that was logged late. The one that fits names the cause.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.control.learning import compiled
from botorch_safeslope.control.learning.fitting import Noise
from botorch_safeslope.control.learning.gains import Gains, Stated
from botorch_safeslope.control.learning.kept import Test
from botorch_safeslope.control.learning.law import LawFamily, across_gaps
from botorch_safeslope.control.learning.sampling import held_rows
from botorch_safeslope.control.learning.signals import robust_sd
from botorch_safeslope.space.named import Point

_EXACT = 0.01  # A law that leaves less needs no second look.
_UNEXPLAINED = 0.5
_SLOW_UNEXPLAINED = 0.4
_SLOW_PARTS = 20  # A slow error is the mean over one of so many parts of the log.
_BETTER = 0.3  # Other gains must cut the error to this share.
# The factors on P, I and D that a coarse log may seem to have, and an exact one.
_COARSE = np.array([1.25, 1.35, 2.0])
_FINE = np.array([1.08, 1.1, 1.25])
_FACTOR_SDS = np.array([0.3, 0.5, 1.0])  # Of their logarithms, around the first guesses.
_SWAP_FITS = 0.1  # The error below which a swap of columns explains a log.
_FILTER_POLES = (0.0, 0.5, 0.8, 0.95)  # A mix of these stands for any filter on the derivative.
_MOST_LAG = 30  # In rows.
_TERMS = ("the proportional action", "the integral", "the derivative")


@np.errstate(all="ignore")
def why_not_own_gains(stated: Stated, x: Point, test: Test, ends: Array) -> str:
    """Return the likely cause if the output does not follow from `x`; else an empty string."""
    if stated.controller is not None:
        step = stated.controller(dt=test.dt, **x)
        return _why_not_controller(step, test, ends)
    gains = stated.gains(x)
    error = _least_error(stated, gains, test, ends)
    if error < _EXACT:
        return ""

    # An output cannot come before its cause. One that comes after may be late in truth.
    if _lags(test).max() > 1:
        late = _late_column(stated, gains, test, ends, error)
        if late:
            return late

    factors, error_with_factors = _best_factors(stated, gains, test, ends)
    is_exact = error_with_factors < min(2 * _EXACT, error / 10)
    allowed = _FINE if is_exact else _COARSE
    is_off = (factors > allowed) | (factors < 1 / allowed)
    is_better = error_with_factors < min(_BETTER * error, _UNEXPLAINED / 2)
    if is_better and is_off.any():
        return _swap(stated, gains, test, ends) or _name_factors(factors, is_off)

    misses_only_spikes = bool(gains.kd) and _slow_share(gains, test) <= _SLOW_UNEXPLAINED
    if error <= _UNEXPLAINED or misses_only_spikes:
        return ""
    return (
        _swap(stated, gains, test, ends)
        or _late_column(stated, gains, test, ends, error)
        or _other_cause(gains, test)
    )


def _other_cause(gains: Gains, test: Test) -> str:
    """Return what to suspect when no explanation fits."""
    held = held_rows(test.output)
    if held > 1:
        return (
            f"It changes only every {held * test.dt:.3g}, so it is scanned or computed more "
            "slowly than the rows come. Log all columns once in each sample of the controller."
        )
    cause = "Was the loop in manual or on and off, or is a column that of another loop?"
    if gains.kd and not test.is_rest_known:
        cause += " If the log begins at the step, with the derivative's kick, give rest=."
    return cause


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
    part = max(len(error) // _SLOW_PARTS, 1)
    window = np.repeat([1, -1], part)
    misses = across_gaps(action - test.output, test)
    slow_misses = np.convolve(misses, window, "valid")
    slow_output = np.convolve(across_gaps(test.output, test), window, "valid")
    noise_variance = len(window) * robust_sd(np.diff(misses)) ** 2 / 2
    miss_sd = max(slow_misses.var() - noise_variance, 0) ** 0.5
    return float(np.nan_to_num(miss_sd / slow_output.std(), nan=np.inf))


def _least_error(stated: Stated, gains: Gains, test: Test, ends: Array) -> float:
    """Return the `_share` that the best law leaves."""
    family = LawFamily(stated, [(gains, test)], ends)
    best = family.best_fit(family.errors)
    (errors,) = family.errors(best.scores)[0]
    return _share(errors, family.tests[0])


def _best_factors(stated: Stated, gains: Gains, test: Test, ends: Array) -> tuple[Array, float]:
    """Return the factors on P, I and D that explain a log best, and the error that they leave."""
    family = LawFamily(stated, [(gains, test)], ends)
    guesses = _regressed_factors(gains, test, ends)

    def factors_at(scores: Array) -> Array:
        """Return `3 x c` factors. Their scores follow those of the law."""
        logarithms = scores.T[family.dim :] * _FACTOR_SDS[:, None]
        return guesses[:, None] * np.exp(logarithms)

    def errors(scores: Array) -> list[Array]:
        return family.errors(scores, factors_at(scores))

    def error_at(scores: Array) -> float:
        (residuals,) = errors(scores)[0]
        return _share(residuals, family.tests[0])

    scores = family.best_fit(errors, further=len(_TERMS)).scores
    error = error_at(scores)
    fitted = factors_at(scores)[:, 0]
    is_unused = np.array([gains.kp, gains.ki, gains.kd], dtype=float) == 0
    factors = np.where(is_unused, 1.0, fitted)

    # A term that is too faint to show has no factor: with a factor of 1 it fits nearly as well.
    for term in np.flatnonzero(guesses > 0):
        restored = scores.copy()
        restored[0, family.dim + term] = -np.log(guesses[term]) / _FACTOR_SDS[term]
        if error_at(restored) < 2 * error:
            factors[term] = 1.0

    # A series form adds to P, so a fit may trade one for the other.
    if gains.may_interact:
        p, i, d = fitted
        interaction = i * d * gains.ki * gains.kd / gains.kp**2
        series = family.forms(scores).series[0]
        effective_p = p + series * interaction / p
        ideal_or_series = [1, 1 + interaction]
        if np.isclose(effective_p, ideal_or_series, rtol=0.03).any():
            factors[0] = 1.0
    return factors, error


def _regressed_factors(gains: Gains, test: Test, ends: Array) -> Array:
    """Return first guesses of the factors, by least squares on the outputs that are not clipped."""
    error = test.setpoint - test.measurement
    is_free = test.is_seen & test.is_free(ends)
    free_error = np.where(is_free, error, 0)
    other_error = np.where(is_free, 0, error)
    terms = [
        -gains.kp * test.measurement,
        gains.ki * test.dt * np.cumsum(free_error),
        np.cumsum(other_error),  # A cure for windup integrates this otherwise.
        np.cumsum(~test.is_seen),  # The integral drifts in a gap.
        test.setpoint,
        np.ones(len(error)),
    ]
    signals = np.array([test.measurement, test.setpoint])
    for pole in _FILTER_POLES:
        derivatives = compiled.filtered(signals, 1.0, -1.0, pole)
        terms.extend(derivatives)
    table = np.column_stack(terms)[is_free]
    if len(table) < 2 * len(terms):
        return np.ones(len(_TERMS))

    scales = np.linalg.norm(table, axis=0) + 1e-300
    scaled_factors = np.linalg.lstsq(table / scales, test.output[is_free], rcond=None)[0]
    p, i = (scaled_factors / scales)[:2]
    if not gains.kp or not p:
        p = 1.0
    has_own_factor = gains.ki and i * p > 0
    if not has_own_factor:
        i = p
    return np.array([p, i, np.sign(p)])


def _name_factors(factors: Array, is_off: Array) -> str:
    if factors[0] < 0:
        return (
            "It acts with the opposite sign. If more output lowers the measurement, as in cooling, "
            "make kp negative, in the start and in its range."
        )
    found = " and ".join(f"{factors[i]:.2g} times {_TERMS[i]}" for i in np.flatnonzero(is_off))
    ratio = max(factors[1], 1 / factors[1]) if not is_off[0] else 1.0
    cause = "Is it another trial's file, or does the controller count its gains otherwise?"
    # The ranges lie around the ratios of units of time: 60, 3,600, 1,000 and 86,400.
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
    pairs = [(0, 1), (0, 2), (1, 2)]
    # A wrong sign also looks like a swap of the first two. But a true set point has few values.
    if len(np.unique(columns[0])) < len(np.unique(columns[1])):
        pairs.remove((0, 1))
    for first, second in pairs:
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
        if _least_error(stated, gains, swapped, stated.ends) < _SWAP_FITS:
            return "Two of its columns seem to be swapped."
    return ""


def _lags(test: Test) -> Array:
    """Return by how many rows the set point and the measurement follow the output's answer."""
    most = min(_MOST_LAG, len(test.output) // 4)
    output_bends = np.diff(test.output, 2)
    setpoint_bends = np.diff(test.setpoint, 2)
    measurement_bends = np.diff(test.measurement, 2)
    setpoint_lag = _lag(setpoint_bends, output_bends, most)
    # The measurement's noise is small beside the kick of a step, so only the signs count for it.
    measurement_lag = _lag(np.sign(measurement_bends), np.sign(output_bends), most)
    return np.array([setpoint_lag, measurement_lag])


def _lag(signal: Array, output: Array, most: int) -> int:
    """Return the shift, of up to `most` rows either way, at which two signals correlate most."""
    correlations = np.correlate(np.pad(signal, most), output)
    if not correlations.any():
        return 0
    return int(np.abs(correlations).argmax()) - most


def _late_column(stated: Stated, gains: Gains, test: Test, ends: Array, error: float) -> str:
    """Say so if the gains explain the log far better with its columns shifted in time."""
    lags = _lags(test)
    if np.abs(lags).max() < 2 or held_rows(test.output) > 1:
        return ""
    rows = np.arange(len(test.output))
    setpoint = test.setpoint.take(rows + lags[0], mode="clip")
    measurement = test.measurement.take(rows + lags[1], mode="clip")
    shifted = replace(test, setpoint=setpoint, measurement=measurement)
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
    is_near_one = 1 / _FINE[0] < factor < _FINE[0]
    if error_at(factor) < _BETTER * error and not is_near_one:
        return f"It has {factor:.2g} times the action of your controller=. Check its units."
    if error > _UNEXPLAINED / 2:
        return f"Your controller= misses it by {error:.0%} of its variation. Is that the real law?"
    return ""
