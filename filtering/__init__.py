"""The mathematics of Optimal Filtering. No Beam, no I/O."""
