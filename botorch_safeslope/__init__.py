"""Safe Bayesian optimisation for BoTorch, and a tuner built on it."""
