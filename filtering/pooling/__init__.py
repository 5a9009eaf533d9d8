"""Like cells learn together: see docs/explain/pooling.md."""
