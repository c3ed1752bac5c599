"""The samplers, the runner that drives them, and estimates built on them."""
