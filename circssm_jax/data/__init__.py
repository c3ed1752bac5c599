"""Series of angles, and how they are read from files. Nothing here loads JAX."""
