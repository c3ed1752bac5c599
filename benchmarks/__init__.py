"""Measurements of speed, convergence and forecast skill. Run `python -m benchmarks --help`."""
