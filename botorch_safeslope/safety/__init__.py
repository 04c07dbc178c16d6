"""Confidence bounds, the safe set, and the rules that grow it."""
