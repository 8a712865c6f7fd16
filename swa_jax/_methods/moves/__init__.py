"""The ways to choose where a descent lands, and the bandit that shares out the evaluations."""
