"""What one pass over the events adds up for each cell, and how such sums merge."""
