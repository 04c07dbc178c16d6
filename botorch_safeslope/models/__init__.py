"""Gaussian-process models. Import the public ones from the top level."""
