"""Results and states on disk."""
