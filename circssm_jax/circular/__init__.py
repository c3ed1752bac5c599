"""Mathematics on the circle. `angles`, `summaries` and `grids` need NumPy alone."""
