"""One run: its options, its state and its result."""
