"""Operators: short pure functions of arrays and keys."""
