"""`SafeGuard` and `optimize_safe`: the risk certificate for any BoTorch loop."""
