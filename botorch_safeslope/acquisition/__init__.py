"""BoTorch acquisition functions. Import them from the top level."""
