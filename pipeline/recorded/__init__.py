"""Calibrating without conditions: a first look at the records sets each cell up."""
