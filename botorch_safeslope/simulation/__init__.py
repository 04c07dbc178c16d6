"""Runs a user's simulator: its members, its budget and its cache."""
