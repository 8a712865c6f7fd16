"""The problems of the benchmarks, and figures that have been published for them."""
