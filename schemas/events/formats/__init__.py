"""A module for each format in `sources.FORMATS`, and their helpers."""
