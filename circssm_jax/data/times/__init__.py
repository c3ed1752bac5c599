"""From a table's columns to each row's time: stamps, zones, order and steps."""
