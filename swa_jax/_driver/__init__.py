"""The loops that join a search to its objective, and their compiled code."""
