"""Local descents that take one evaluation a tick: quasi-Newton, least squares and SQP."""
