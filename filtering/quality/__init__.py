"""What Q² says about a cell, and whether a cell has changed."""
