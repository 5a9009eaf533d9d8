"""The loops over events and over cells, compiled by numba. Each names its readable form."""
