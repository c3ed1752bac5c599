"""Sizes past which the package refuses quickly, before anything large is allocated.

They are read when used, so a program with memory to spare may assign larger values.
"""

FILE_BYTES = 200_000_000
"""Largest input file, after decompression."""

SERIES_STEPS = 200_000
"""Most time steps in one fit, filled gaps included."""

PAPER_STEPS = 2_000
"""Most time steps, and look-up points, for `method="paper"`, whose cost is cubic."""

HORIZON = 10_000
"""Furthest forecast, in steps."""

CHAINS = 65_536
"""Most chains in one fit."""

DRAW_BYTES = 8_000_000_000
"""Most memory that the kept draws of one call, or one forecast, may need."""

TRACKER_STEPS = 2_000_000
"""Most time steps in one tracker, filled gaps included."""

STACK_BYTES = 2_000_000_000
"""Most memory for jobs stacked at once, on devices that do not say what they have."""

CACHE_BYTES = 500_000_000
"""Most disk space for compiled programs."""

TRAINED_HORIZON = 1000
"""The furthest lead that a tracker may be trained for."""
