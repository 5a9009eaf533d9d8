"""Paths and URLs, listing files, and writing them whole or not at all."""
