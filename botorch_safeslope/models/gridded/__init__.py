"""The prior of `AR1GP.from_simulator`: a Gaussian process with nothing left to fit."""
