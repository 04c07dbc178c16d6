"""The benchmark's tasks. Each is made from a run number, which seeds it."""
