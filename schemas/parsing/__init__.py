"""What the readers of events and of conditions share."""
