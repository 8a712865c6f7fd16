"""The streams of `Adaptive`: local descents that take one evaluation in each tick."""
