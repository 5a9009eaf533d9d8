"""Jobs, runners, stored state and the command line."""
