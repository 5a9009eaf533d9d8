"""One module for each format of event files."""
