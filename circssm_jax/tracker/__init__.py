"""A trained model on the grid: its channels, the filter's state, and taking in new rows."""
