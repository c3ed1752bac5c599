"""From a source to a `Table` of named columns: bytes, then lines, then cells, then the layout."""
