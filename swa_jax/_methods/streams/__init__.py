"""`Streams`: a global search that is one tick, repeated."""
