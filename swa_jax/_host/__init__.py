"""Runs whose objective is evaluated outside JAX: `ask` and `tell`, and `minimize`."""
