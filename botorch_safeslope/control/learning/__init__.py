"""Simulators that are learned from the logs of trials. docs/learning.md has the method."""
