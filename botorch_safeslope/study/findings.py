"""What the fitted models show of the simulator's values, the noise and each parameter's effect."""

from __future__ import annotations

import numpy as np

from botorch_safeslope.journal.codec import write_numbers
from botorch_safeslope.simulation.ensemble import Ensemble
from botorch_safeslope.simulation.fitted_ensemble import FittedEnsemble
from botorch_safeslope.simulation.log_fit import LogFit
from botorch_safeslope.study.insights import Effect, Finding, Insights
from botorch_safeslope.study.region import Region

_EFFECT_REACH = 0.2
_EFFECT_POINTS = 9
_MOST_SDS = 6
_BAND_SDS = 2


def insights_of(region: Region, ensemble: Ensemble | None) -> Insights:
    """Return the insights, but for the schedule."""
    model = region.surrogate
    known = region.known.forecast
    best = region.best
    noise = {}
    for name, output in known.outputs.items():
        if name in region.problem.measured:
            warp = output.model.warp
            slope = warp.slope(warp.back(output.mean[best]))
            noise[name] = float(output.noise()[best] / slope)
    findings = {}
    errors = {}
    if ensemble is not None and model.calibration is not None:
        errors = dict(zip(model.simulated, model.calibration.errors(), strict=True))
        uncertain = ensemble.simulator.uncertain
        means, sds = model.calibration.infer_quantities(ensemble.value_scores)
        if isinstance(ensemble, FittedEnsemble):  # The readings must not count twice.
            means = ensemble.value_scores.mean(axis=0)
            sds = ensemble.value_scores.std(axis=0)
        for (name, distribution), mean, sd in zip(uncertain.items(), means, sds, strict=True):
            if not distribution.varies:
                continue
            scores = np.array([mean, mean - sd, mean + sd, -1, 1]).clip(-_MOST_SDS, _MOST_SDS)
            value, low, high, stated_low, stated_high = distribution.at(scores).tolist()
            findings[name] = Finding(
                value,
                sd=(high - low) / 2,
                guess=distribution.guess,
                guess_sd=(stated_high - stated_low) / 2,
            )
    return Insights(findings, errors, noise, _effects(region), units=region.problem.units)


def describe_signals(fit: LogFit) -> dict[str, str]:
    """Return, by signal, rows of the time, the ends of the members' band, and the logged value."""
    described = {}
    for name, curve in fit.curves.items():
        band = _BAND_SDS * curve.sd
        columns = [curve.time, curve.fitted - band, curve.fitted + band, curve.logged]
        described[name] = write_numbers(np.column_stack(columns))
    return described


def _effects(region: Region) -> dict[str, Effect]:
    space = region.problem.space
    centre = region.known.forecast.positions[region.best]
    lines = {}
    for i, (name, kind) in enumerate(space.parameters.items()):
        reach = max(_EFFECT_REACH, float(kind.gap(centre[[i]])[0]))
        along = centre[i] + np.linspace(-reach, reach, _EFFECT_POINTS)
        along = np.arange(_EFFECT_POINTS) if space.is_choice[i] else along
        along = np.unique(kind.position(kind.values(along)))
        if len(along) > 1:
            lines[name] = np.tile(centre, (len(along), 1))
            lines[name][:, i] = along
    if not lines:
        return {}
    forecast = region.surrogate.predict(np.concatenate(list(lines.values())))
    bands = {
        name: output.model.warp.back(output.mean[:, None] + np.outer(output.sd, [0, -2, 2]))
        for name, output in forecast.outputs.items()
    }
    effects = {}
    first = 0
    for name, line in lines.items():
        rows = slice(first, first + len(line))
        first = first + len(line)
        values = space.columns(line)[name].tolist()
        effects[name] = Effect(values, {output: band[rows] for output, band in bands.items()})
    return effects
