"""The paper's four studies, rerun on the public API."""
