"""Fitting a tracker's coefficients: the optimiser, and the stages that use it."""
