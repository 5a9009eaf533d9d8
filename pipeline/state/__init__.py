"""What ``calibrate --state`` and ``watch`` remember between runs."""
