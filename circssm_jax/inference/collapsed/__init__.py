"""The default sampler: gradient-free, with the wrapping numbers summed out.

Each block is a pure function `(key, position, problem, ...) -> position`; `sweep` composes them.
"""
