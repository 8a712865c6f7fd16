"""The default method."""

from swa_jax._methods.adaptive.method import Adaptive

__all__ = ["Adaptive"]
