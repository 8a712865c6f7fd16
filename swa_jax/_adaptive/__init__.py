"""The searches of `Adaptive` for several objectives and for noise."""
