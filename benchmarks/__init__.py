"""The benchmarks. Run each from the top folder, as `python -m benchmarks.scorecard`."""
