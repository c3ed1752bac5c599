"""Blocks that serve every model."""
