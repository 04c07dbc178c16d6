"""What the fitted models show of the simulator's values, the noise and each parameter's effect."""

from __future__ import annotations

import numpy as np

from botorch_safeslope.simulation.ensemble import Ensemble
from botorch_safeslope.study.insights import Effect, Finding, Insights
from botorch_safeslope.study.region import Region

_EFFECT_REACH = 0.2
_EFFECT_POINTS = 9


def insights_of(region: Region, ensemble: Ensemble | None) -> Insights:
    """Return the insights, but for the schedule."""
    model = region.surrogate
    known = region.known.forecast
    best = region.best
    noise = {
        name: float(it.noise()[best] / it.model.warp.slope(it.model.warp.back(it.mean[best])))
        for name, it in known.outputs.items()
        if name in region.problem.measured
    }
    findings = {}
    errors = {}
    if ensemble is not None and model.calibration is not None:
        errors = dict(zip(model.simulated, model.calibration.errors(), strict=True))
        uncertain = ensemble.simulator.uncertain
        scores = model.calibration.scores(ensemble.spread * ensemble.scores[:, : len(uncertain)])
        for (name, doubt), mean, sd in zip(uncertain.items(), *scores, strict=True):
            if doubt.varies:
                at = doubt.at(np.array([mean, mean - sd, mean + sd, -1, 1]).clip(-6, 6)).tolist()
                findings[name] = Finding(
                    at[0], (at[2] - at[1]) / 2, doubt.guess, (at[4] - at[3]) / 2
                )
    return Insights(findings, errors, noise, _effects(region), units=region.problem.units)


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
