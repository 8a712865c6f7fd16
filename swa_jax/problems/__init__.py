"""Test problems with known optima, at any dimension, shifted or rotated on request."""

from swa_jax.problems._catalogue import Benchmark, get, names

__all__ = ["Benchmark", "get", "names"]
