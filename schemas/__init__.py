"""Reading and validating users' files, and the stored formats. No Beam."""
