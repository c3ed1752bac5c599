"""A hidden Markov model of one angle on a grid: filtering, smoothing, predicting and sampling.

It is given an initial belief, transitions and emissions, and knows nothing of what they mean.
"""
