"""The front door for objectives in the style of SciPy."""
