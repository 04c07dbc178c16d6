"""Slow, plain answers to compare the objectives with."""

import decimal

import numpy as np

PLANT = (np.array([[0.785, -0.260], [-0.260, 0.315]]), np.array([[1.475], [0.607]]))
DESIGN = (np.array([[0.700, -0.306], [-0.306, 0.342]]), np.array([[1.543], [0.524]]))
Z0 = [0.1, 0.1]


def random_problem(generator, states, inputs, starts=1):
    """Return A, B and the options z0, Q and R."""
    A = generator.normal(size=(states, states)) * 0.6 / np.sqrt(states)
    B = generator.normal(size=(states, inputs)) / np.sqrt(states)
    Q, R = (root @ root.T for root in (generator.normal(size=(n, n)) for n in (states, inputs)))
    return A, B, {"z0": generator.normal(size=(starts, states)), "Q": Q, "R": R}


def stepped(A, B, gains, *, z0, Q, R, horizon, disturbance=None, discount=1.0):
    """Return the cost, the peak input and the decay of one gain, one step at a time."""
    costs, peak, decay = [], 0.0, 0.0
    K = np.reshape(gains, (B.shape[1], -1))
    for start in np.atleast_2d(z0):
        z, previous, cost = start, np.zeros(len(A)), 0.0
        for j in range(horizon):
            u = -K @ (z if disturbance is None else np.concatenate([z, previous]))
            cost += discount**j * (z @ Q @ z + u @ R @ u)
            previous = 0 if disturbance is None else disturbance(j)
            z, peak = A @ z + B @ u + previous, max(peak, np.abs(u).max())
        costs.append(cost)
        decay = max(decay, np.linalg.norm(z) / (np.linalg.norm(start) or np.nan))
    return np.mean(costs), peak, decay


def exact_logs(A, B, gains, z0, horizon):
    """Return the logs of the same three for unit weights, in decimals that cannot overflow."""
    exact = np.vectorize(lambda value: decimal.Decimal(float(value)), otypes=[object])
    with decimal.localcontext(prec=60):
        A, B, K, start = exact(A), exact(B), exact(np.reshape(gains, (-1, len(A)))), exact(z0)
        z, cost, peak = start, 0, decimal.Decimal(0)
        for _ in range(horizon):
            u = -K @ z
            cost, peak = cost + z @ z + u @ u, max(peak, *np.abs(u))
            z = A @ z + B @ u
        return float(cost.ln()), float(peak.ln()), float((z @ z / (start @ start)).ln() / 2)
