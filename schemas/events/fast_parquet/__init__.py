"""A decoder for the commonest Parquet pages. Arrow reads whatever it does not."""
