"""Profile-likelihood intervals."""

from swa_jax._profile.driver import profile
from swa_jax._profile.result import Profile

__all__ = ["Profile", "profile"]
