"""The samplers' blocks, as pure functions that know nothing of devices, seeds or files.

The default sampler is gradient-free and sums the wrapping numbers out. `sweep` picks its blocks
from `common`, `tracking` and `paper_form`. The paper's own algorithm is in `supplement`.
"""
