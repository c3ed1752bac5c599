"""Checking a model against data: leave-one-out, backtests and their baselines."""
