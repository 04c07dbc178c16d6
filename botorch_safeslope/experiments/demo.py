"""Tune the paper's plant with the default tuner."""

from __future__ import annotations

import os
from typing import Any, cast

import torch

from botorch_safeslope.checks import as_count
from botorch_safeslope.experiments import paper
from botorch_safeslope.experiments.output import writable_directory
from botorch_safeslope.plotting import plot_progress, plot_safe_set
from botorch_safeslope.tuning.priors import SimulatorPrior
from botorch_safeslope.tuning.tuner import SafeTuner

_MODEL_ERROR = 0.05


def demo(output_dir: str | os.PathLike[str], *, budget: int = 60, seed: int = 0) -> str:
    """Tune from three random safe gains, save `search.png` and `progress.png`, and summarise."""
    budget, seed = as_count(budget, "budget"), as_count(seed, "seed", least=0)
    directory = writable_directory(output_dir)
    design, truth, seeds = paper.design(), paper.plant(), paper.random_seeds(seed)
    prior = SimulatorPrior(design, ensemble=design.perturbed(_MODEL_ERROR))
    tuner = SafeTuner(paper.GRID, prior, seeds, paper.THRESHOLD, noise_sd=paper.NOISE_SD)
    tuner.run(paper.plant(paper.NOISE_SD, seed), budget)

    pictures = [directory / "search.png", directory / "progress.png"]
    for plot, path in zip((plot_safe_set, plot_progress), pictures, strict=True):
        plot(cast(Any, tuner)).savefig(path, dpi=110)
    tried = torch.tensor([[row["K1"], row["K2"]] for row in tuner.history], dtype=torch.float64)
    best = tuner.recommend().x
    return (
        f"Gain found:    K = ({best[0]:.2f}, {best[1]:.2f})\n"
        f"Its log cost:  {float(truth(best)):.4f} (best seed {truth(seeds).min():.4f}, "
        f"best on the grid {truth(paper.GRID.points).min():.4f})\n"
        f"Unsafe trials: {int((truth(tried) > paper.THRESHOLD).sum())} of {len(tried)}\n"
        f"Status:        {tuner.status}\n"
        f"Pictures:      {pictures[0]}, {pictures[1]}"
    )
