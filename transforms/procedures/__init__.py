"""The order of each job's passes, and its tables and warnings. No Beam."""
