"""Time one guarded step beside the fit and `optimize_acqf` of the same loop."""

import statistics
import time
import warnings

import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.optim import optimize_acqf

from botorch_safeslope import SafeGuard, SafetyWarning, optimize_safe
from botorch_safeslope.experiments.guard_family import fitted_gp

REPEATS = 3


def one_step(count, dim):
    """Return the seconds of the fit, `optimize_acqf`, building the guard and `optimize_safe`."""
    bounds = torch.tensor([[0.0] * dim, [1.0] * dim], dtype=torch.float64)
    X = 0.25 + 0.5 * torch.rand(count, dim, dtype=torch.float64)
    Y = 1 - (8 * (X - 0.45) ** 2 + 0.2 * torch.sin(9 * X)).mean(dim=1, keepdim=True)
    Y += 0.01 * torch.randn_like(Y)
    clock = [time.process_time()]
    acqf = LogExpectedImprovement(fitted_gp(X, Y, bounds), best_f=Y.max())
    acqf(X[:1, None])  # Both optimisers use the factorisation that this caches.
    clock.append(time.process_time())
    optimize_acqf(acqf, bounds, q=1, num_restarts=10, raw_samples=512)
    clock.append(time.process_time())
    guard = SafeGuard(X, Y, bounds, lower=0.0)
    clock.append(time.process_time())
    optimize_safe(acqf, guard=guard)
    clock.append(time.process_time())
    return torch.tensor(clock, dtype=torch.float64).diff().tolist()


def main():
    torch.manual_seed(0)
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    warnings.simplefilter("error", SafetyWarning)  # A stall would be quick, and prove nothing.
    one_step(10, 2)
    print("| Readings | Axes | Fit, ms | `optimize_acqf` | `SafeGuard` | `optimize_safe` | Ratio |")
    print("|---|---|---|---|---|---|---|")
    for count in (50, 500):
        for dim in (2, 20):
            steps = [one_step(count, dim) for _ in range(REPEATS)]
            times = [1000 * statistics.median(part) for part in zip(*steps, strict=True)]
            cells = " | ".join(f"{ms:,.0f}" for ms in times)
            print(f"| {count} | {dim} | {cells} | {sum(times[2:]) / sum(times[:2]):.2f} |")


if __name__ == "__main__":
    main()
