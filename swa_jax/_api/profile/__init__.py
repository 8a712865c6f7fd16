"""Profile-likelihood intervals."""

from swa_jax._api.profile.driver import profile
from swa_jax._api.profile.result import Profile

__all__ = ["Profile", "profile"]
