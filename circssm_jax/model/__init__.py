"""What a model is: its specification, its arrays for one series, and simulation from it."""
