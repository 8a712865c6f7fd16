"""The search for the least mean of a noisy objective."""
