"""Running a procedure's passes on a Beam runner."""
