"""From a table's columns to angles: their units, and which are missing and why."""
