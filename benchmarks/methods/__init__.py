"""The benchmark's methods. Each asks, is told and recommends."""
