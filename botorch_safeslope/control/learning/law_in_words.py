"""A fitted PID law as an equation and in sentences. What the members dispute is not yet shown."""

from __future__ import annotations

import numpy as np

from botorch_safeslope.checks import Array
from botorch_safeslope.control.learning.gains import SECONDS, Stated
from botorch_safeslope.control.learning.law import FittedLaw, Form, Windup
from botorch_safeslope.space.named import Point

_AGREED_WEIGHT = 0.2  # The members agree on a weight if its range is less than this,
_AGREED_RATIO = 1.5  # and on a time if its ends have a smaller ratio than this.
_NO_LAG = 0.5  # In samples. A log can hardly tell a shorter lag from none.
_CURES = {
    Windup.FREE: "the integral runs on",
    Windup.CLAMPED: "the integral is clamped to the output's range",
    Windup.CLAMPED_WITH_P: "the integral is clamped together with the action on the measurement",
    Windup.UNWOUND: "the integral is unwound by back-calculation",
    Windup.RESET: "the integral is reset at once, as in the velocity form",
    Windup.HELD: "the integral stands still",
    Windup.HELD_OUTWARD: "the integral stands still if the error pushes the output further out",
}


def time_unit_of(stated: Stated) -> str:
    """Return the gains' unit of time if it differs from the log's, which is then the second."""
    units = {seconds: unit for unit, seconds in SECONDS.items() if unit != "s"}
    return units.get(stated.seconds, "")


def law_in_words(law: FittedLaw, stated: Stated, x: Point) -> list[str]:
    """Return the equation of the terms that act at `x`, and a sentence on each of its features."""
    forms = law.forms
    gains = stated.gains(x)
    dt = law.family.tests[0].dt
    is_parallel = not gains.may_interact
    terms = []
    features = []
    if gains.kp:
        factor = "kp " if is_parallel else ""
        if gains.ki and gains.kd and not is_parallel:
            factor, sentence = _form(forms.series)
            features.append(sentence)
        signal, sentence = _proportional(law)
        terms.append(f"+ {factor}{signal}")
        features.append(sentence)
    if gains.ki:
        terms.append("+ ki e / s" if is_parallel else "+ e / (ti s)")
    if gains.kd:
        term, sentences = _derivative(forms, stated, is_parallel)
        terms.append(term)
        features += sentences
    features.append(_sensor_filter(forms.sensor_lag, dt, stated))
    if forms.lateness.min() > _NO_LAG:
        features.append("Timing: the output is about one sample late.")
    if gains.ki:
        features.append(_windup(law))
    total = " ".join(terms).removeprefix("+ ") or "0"
    equation = f"u = {total}" if is_parallel else f"u = kp [{total}]"
    if gains.ki and gains.kd and not is_parallel and (forms.series * forms.lead).min() > 0.5:
        equation = _classical_series(forms)
    return [equation, _symbols(stated, x), *features]


def _classical_series(forms: Form) -> str:
    lead = f"(1 + td s) / (1 + td s / {_short(1 / np.median(forms.filter_share))})"
    signal = f"e {lead}" if np.median(forms.kick) > 0.5 else f"[r - y {lead}]"
    return f"u = kp (1 + 1 / (ti s)) {signal}"


def _symbols(stated: Stated, x: Point) -> str:
    sentences = [
        "u is the output, r the set point and y the measurement, as changes from rest.",
        "e = r - y, and s is the Laplace variable.",
    ]
    if "pb" in x:
        sentences.append(f"kp = {stated.gains({'pb': 1.0}).kp:.6g} / pb.")
    unit = time_unit_of(stated)
    if unit:
        sentences.append(f"The gains' unit of time is {unit}.")
    return " ".join(sentences)


def _form(series: Array) -> tuple[str, str]:
    """Return the factor on the proportional term, and a sentence."""
    if series.max() < 0.5:
        return "", "Form: ideal (the terms do not interact)."
    if series.min() > 0.5:
        return "(1 + td / ti) ", "Form: series (the terms interact)."
    return "(1 + a td / ti) ", "Form: not yet shown. a is 0 if it is ideal, and 1 if it is series."


def _proportional(law: FittedLaw) -> tuple[str, str]:
    """Return the signal on which the proportional term acts, and a sentence."""
    weight = law.forms.weight
    if not any(np.ptp(test.setpoint) for test in law.family.tests):
        return "(b r - y)", (
            "Set-point weight b: not yet shown, and taken to be 1. Begin a log before its step."
        )
    if np.ptp(weight) >= _AGREED_WEIGHT:
        return "(b r - y)", f"Set-point weight b: not yet shown ({_range(weight)})."
    typical = round(float(np.median(weight)), 2)
    signal = "e" if typical == 1 else f"({typical:g} r - y)"
    return signal, f"Set-point weight: {typical:g}{_among_members(weight)}."


def _derivative(forms: Form, stated: Stated, is_parallel: bool) -> tuple[str, list[str]]:
    """Return the derivative's term with its sign, and sentences on its input and its filter."""
    kick = forms.kick
    sign = "+"
    if kick.max() < _AGREED_WEIGHT:
        sign = "-"
        signal = "y"
        source = "on the measurement"
    elif kick.min() > 1 - _AGREED_WEIGHT:
        signal = "e"
        source = "on the error"
    elif np.ptp(kick) < _AGREED_WEIGHT:
        signal = f"({np.median(kick):.2f} r - y)"
        source = f"with a weight of {np.median(kick):.2f} on the set point{_among_members(kick)}"
    else:
        signal = "(c r - y)"
        source = "not yet shown. c is 0 if it acts on the measurement, and 1 on the error"

    time = "(kd / kp)" if is_parallel else "td"
    divisors = 1 / forms.filter_share
    if stated.derivative_filter is not None:
        divisor = f"{stated.derivative_filter:g}"
        lag = f"a lag of {time} / {divisor}, as stated"
    elif divisors.max() < _AGREED_RATIO * divisors.min():
        divisor = _short(np.median(divisors))
        lag = f"a lag of {time} / {divisor}{_among_members(divisors)}"
    else:
        divisor = "N"
        lag = f"not yet shown. It is a lag of {time} / N, with N from {_range(divisors)}"
    gain = "kd" if is_parallel else "td"
    term = f"{sign} {gain} s {signal} / (1 + {time} s / {divisor})"
    return term, [f"Derivative: {source}.", f"Filter on the derivative: {lag}."]


def _sensor_filter(lags: Array, dt: float, stated: Stated) -> str:
    unit = "s" if time_unit_of(stated) else "in the log's unit of time"
    if lags.max() < _NO_LAG * dt:
        found = "none, or shorter than half a sample"
    elif lags.max() < _AGREED_RATIO * lags.min():
        found = f"y first passes a lag of {_short(np.median(lags))} {unit}{_among_members(lags)}"
    else:
        found = f"not yet shown. It is a lag of at most {_short(lags.max())} {unit}"
    return f"Filter on the measurement: {found}."


def _windup(law: FittedLaw) -> str:
    low, high = law.family.ends
    outputs = np.concatenate([test.output for test in law.family.tests])
    cures = [_CURES[Windup(int(cure))] for cure in np.unique(law.forms.windup)]
    if low < outputs.min() and outputs.max() < high:
        found = "not yet shown, since the output has not saturated in the fitted logs"
    elif len(cures) == len(Windup):
        found = "not yet shown, since the output has not saturated for long enough"
    elif len(cures) > 1:
        found = f"not yet shown in full. While the output is clipped, {', or '.join(cures)}"
    else:
        found = f"while the output is clipped, {cures[0]}"
    return f"Cure for windup: {found}."


def _among_members(values: Array) -> str:
    """Return the members' range in brackets, unless they agree to the digits that are shown."""
    if _short(values.min()) == _short(values.max()):
        return ""
    return f" ({_range(values)} among the members)"


def _range(values: Array) -> str:
    return f"{_short(values.min())} to {_short(values.max())}"


def _short(value: float) -> str:
    """Return two digits, without an exponent for hundreds."""
    return f"{float(f'{value:.2g}'):g}"
