"""SafeSlope without a grid. Experimental: no theorem covers it."""

from botorch_safeslope.continuous.acquisition import ContinuousSafeSlope
from botorch_safeslope.continuous.gradient import gradient_posterior
from botorch_safeslope.continuous.region import SafeRegion

__all__ = ["ContinuousSafeSlope", "SafeRegion", "gradient_posterior"]
