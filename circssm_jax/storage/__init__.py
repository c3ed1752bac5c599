"""Saved fits and trackers. Everything is stored by name, under a format version."""
