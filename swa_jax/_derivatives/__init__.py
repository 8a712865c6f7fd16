"""Derivatives of a result."""
