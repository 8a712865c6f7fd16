"""Many runs, in batches, on any number of devices and hosts."""

from swa_jax._api.sweep.driver import sweep

__all__ = ["sweep"]
