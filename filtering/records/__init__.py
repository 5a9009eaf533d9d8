"""From whole records, as a digitiser stores them, to conditions. See docs/explain/set-up.md."""
