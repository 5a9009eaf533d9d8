"""Plots and the HTML page. Reads results only."""
