"""Blocks for the paper's form, whose readings are an unknown function of the state."""
