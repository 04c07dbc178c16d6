"""The parts of `LQRLearner`: its logs, its plants, their fit, and the readings."""
