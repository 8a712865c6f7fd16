"""Seconds, memory and kernels."""
