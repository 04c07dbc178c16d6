import json
from functools import partial
from pathlib import Path

import pytest
import torch

from botorch_safeslope import AR1GP, SafeOpt, SafeSlope, SafeState, SafeUCB, optimize_safe
from tests.support import PAPER_GRID, fixed_gp, matern, paper_design, paper_plant

RUNS = json.loads((Path(__file__).parents[1] / "data/reference_trace.json").read_text())["runs"]
RULES = {"slope": partial(SafeSlope, hops=1), "ucb": SafeUCB, "opt": partial(SafeOpt, lipschitz=8)}


@pytest.mark.parametrize("run", RUNS, ids=lambda run: f"{run['rule']}-{run['fidelity']}")
def test_replay_gives_the_same_sets_and_widths(run):
    points, plant = PAPER_GRID.points, paper_plant()
    design_costs = paper_design()(points)
    X = points[run["seeds"]]
    state = SafeState.initial(PAPER_GRID, X, 0.0)
    for expected in run["steps"]:
        model, tolerance = fixed_gp(X, plant(X)), 1e-5
        if run["fidelity"] == "ar1":
            tolerance = 1e-3
            model = AR1GP.from_fidelities(
                [points, X], [design_costs, plant(X)], noise=[1e-8, 1e-4], kernels=[matern()] * 2
            )
        acqf = RULES[run["rule"]](model, state, trust_model=True, signed=False)
        state, x = acqf.state, points[[expected["observed"]]]
        assert len(state.safe_points) == expected["safe"]
        assert len(acqf.choices) == expected["choices"]
        assert optimize_safe(acqf)[1].item() == pytest.approx(expected["width"], abs=tolerance)
        assert acqf(x).item() == pytest.approx(expected["width"], abs=tolerance)
        X = torch.cat([X, x])
