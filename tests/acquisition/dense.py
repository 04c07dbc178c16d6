"""The method written out with full matrices and loops, as an independent answer."""

import itertools
import math

import numpy as np
from scipy.spatial.distance import cdist


def matern(A, B, lengthscale=1.0, variance=4.0):
    r = math.sqrt(5) * cdist(A, B) / lengthscale
    return variance * (1 + r + r**2 / 3) * np.exp(-r)


def posterior(points, X, y, noise=1e-4):
    cross = matern(points, X)
    gain = np.linalg.solve(matern(X, X) + noise * np.eye(len(X)), cross.T).T
    return gain @ y, matern(points, points) - gain @ cross.T


def draw(points, random, count=()):
    """Return the values at `points` of functions drawn from the prior."""
    root = np.linalg.cholesky(matern(points, points) + 1e-10 * np.eye(len(points)))
    return random.normal(size=(*count, len(points))) @ root.T


class DenseSearch:
    """Sets are masks over the listed grid. After `step`, its results are attributes."""

    def __init__(self, axes, seeds, trials=0):
        """`trials` counts the readings beyond the seeds' that there are before the first step."""
        self.points = np.array(list(itertools.product(*axes)), dtype=float)
        indices = list(itertools.product(*(range(len(axis)) for axis in axes)))
        self.adjacent = cdist(indices, indices, "cityblock") == 1
        self.seeds = np.isin(np.arange(len(indices)), seeds)
        self.safe = self.seeds
        self.t = trials
        self.memory = None

    def step(self, quantities, rule="slope", *, hops=1, lipschitz=None, allowed=None, **options):
        """`quantities` holds `(mean, covariance, sign, bound)`, the objective's first."""
        self.t += 1
        h = np.array([[np.inf if q[3] is None else q[2] * q[3]] for q in quantities])
        lower, upper, rise = self._bounds(quantities, np.isfinite(h).sum(), **options)
        if nested := options.get("nested"):
            if self.memory is not None:
                lower = np.maximum(lower, self.memory[0])
                upper, rise = np.minimum(upper, self.memory[1]), np.minimum(rise, self.memory[2])
            upper = np.where(self.seeds, np.minimum(upper, h), upper)
            assert (lower <= upper).all(), "Empty intervals are not written out here."
        if rule == "opt":
            constants = np.ones(len(h))
            constants[np.isfinite(h[:, 0])] = lipschitz
            rise = constants[:, None, None] * cdist(self.points, self.points)

        def passes(bound):
            """Entry (x, x') says whether the bound at x certifies x'."""
            if rule == "ucb":
                return (bound <= h).all(axis=0) & self.adjacent
            verdict = (bound[:, :, None] + rise <= h[:, :, None]).all(axis=0)
            return verdict if rule == "opt" else verdict & self.adjacent

        free = ~(self.seeds & (lower > h).any(axis=0))
        if allowed is not None:
            free &= allowed(self.points)
        safe = free & (self.seeds | (self.safe & (nested or (upper <= h).all(axis=0))))
        if rule == "ucb":
            safe |= free & (upper <= h).all(axis=0)
        else:
            for _ in range(hops or len(safe)):
                safe = safe | (free & passes(upper)[safe].any(axis=0))

        self.safe, self.lower, self.upper = safe, lower[0], upper[0]
        self.minimizers = safe & (self.lower <= self.upper[safe].min())
        self.expanders = safe & passes(lower)[:, free & ~safe].any(axis=1)
        self.choices = safe if rule == "ucb" else self.minimizers | self.expanders
        self.widths = np.where(self.choices, self.upper - self.lower, -np.inf)
        self.recommendation = np.where(safe, self.upper, np.inf).argmin()
        # Nesting begins when a point joins the safe set.
        self.memory = (
            np.where(safe, lower, -np.inf),
            np.where(safe, upper, np.inf),
            np.where(safe[:, None], rise, np.inf),
        )

    def _bounds(
        self,
        quantities,
        guards,
        delta_f=0.1,
        delta_m=0.1,
        beta=None,
        widening=1.0,
        signed=False,
        nested=False,
    ):
        size, dim = self.points.shape
        pi_t = self.t**2 * math.pi**2 / 6
        beta_f = 2 * math.log(size * pi_t / (delta_f / guards))
        beta_m = 2 * math.log(size * dim * pi_t / (delta_m / guards))
        if beta is not None:
            beta_f = beta_m = beta(self.t) if callable(beta) else beta
        lower, upper, rise = [], [], []
        for mean, covariance, sign, _ in quantities:
            mu, variance = sign * mean, covariance.diagonal()
            lower.append(mu - widening * np.sqrt(beta_f * variance))
            upper.append(mu + widening * np.sqrt(beta_f * variance))
            change = mu - mu[:, None]
            spread = np.maximum(variance + variance[:, None] - 2 * covariance, 0)
            rise.append((change if signed else abs(change)) + widening * np.sqrt(beta_m * spread))
        return np.array(lower), np.array(upper), np.array(rise)

    def assert_equals(self, acqf, *, widths=True, tolerance=1e-7):
        for name, found in (
            ("safe", acqf.state.safe_points),
            ("minimizers", acqf.minimizers),
            ("expanders", acqf.expanders),
            ("choices", acqf.choices),
        ):
            np.testing.assert_array_equal(found, self.points[getattr(self, name)], err_msg=name)
        best = (self.points == acqf.recommendation.numpy()).all(axis=1) & self.safe
        np.testing.assert_allclose(self.upper[best], [self.upper[self.recommendation]], atol=1e-9)
        assert acqf.state.step == self.t
        if widths:
            scores = acqf(acqf.state.grid.points[:, None])
            np.testing.assert_allclose(scores, self.widths, atol=tolerance)
