"""One run: its options, state and result, and the two drivers that advance it."""
