"""The ways to choose a sample or the start of a descent, each in its own file."""
