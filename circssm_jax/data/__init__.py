"""From a file to a `Series`.

`reading` opens a source as a table with `files`, dates its rows with `times`, reads its columns
with `angles`, and joins them. `values` does the same for sequences in memory. None of it needs JAX.
"""
