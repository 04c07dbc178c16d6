"""The priors of the search on a grid: Gaussian processes with nothing left to fit."""
