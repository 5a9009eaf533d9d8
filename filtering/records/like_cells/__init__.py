"""Finding the cells that are alike, so that they can share a set-up. See docs/explain/set-up.md."""
