"""Reading events: from files of any format to batches of keys and samples."""
