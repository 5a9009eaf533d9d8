"""Reading conditions, which include the constants of an earlier calibration."""
