"""Blocks for models whose readings follow the state."""
