"""A decoder for the commonest Parquet pages. ``OFCAL_FAST_PARQUET=0`` leaves all to Arrow."""
