"""CPU time of an LQR ensemble of 256 members, for one member and one gain.

OMP_NUM_THREADS=1 python benchmarks/control_speed.py
"""

import time

import numpy as np

from botorch_safeslope.control import LQRObjective


def nanoseconds(simulators, gains):
    """Return the best of five timings."""
    best = np.inf
    for _ in range(5):
        began, values = time.process_time(), 0
        while (spent := time.process_time() - began) < 0.1:
            values += sum(simulator(gains).numel() for simulator in simulators)
        best = min(best, spent / values)
    return f"{best * 1e9:,.0f} ns"


def main():
    generator = np.random.default_rng(0)
    print("| States, inputs, horizon | 10 gains | 1,000 gains | 10 gains, member by member |")
    print("|---" * 4 + "|")
    for states, inputs, horizon in ((2, 1, 20), (3, 3, 20), (4, 1, 80), (4, 1, None)):
        A, B = (0.4 * generator.normal(size=(states, width)) for width in (states, inputs))
        ensemble = LQRObjective(A, B, z0=np.ones(states), horizon=horizon).perturbed(0.05)
        gains = 0.5 * generator.normal(size=(1000, B.size))
        cases = (([ensemble], gains[:10]), ([ensemble], gains), (list(ensemble), gains[:10]))
        print(f"| {states}, {inputs}, {horizon} |", *(f"{nanoseconds(*case)} |" for case in cases))


if __name__ == "__main__":
    main()
