"""The second engine: the hidden angle is summed out on a grid, and coefficients are optimised.

It takes the same models and channels as the samplers, at a cost that suits years of readings.
"""
