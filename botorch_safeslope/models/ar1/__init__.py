"""The autoregressive multi-fidelity GP, and its fitting."""

from botorch_safeslope.models.ar1.model import AR1GP

__all__ = ["AR1GP"]
