"""The files that ofcal writes."""
