"""Simulators that are learned from the logs of trials. docs/method.md has the method."""
