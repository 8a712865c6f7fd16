"""Many runs, in batches, on any number of devices and hosts."""

from swa_jax._sweep.driver import sweep

__all__ = ["sweep"]
