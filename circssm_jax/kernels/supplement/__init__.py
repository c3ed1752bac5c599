"""The algorithm of the paper's supplement, with its slips mended and its moves kept.

Each block is a pure function `(key, state, setup) -> state`; `sweep` composes them.
"""
