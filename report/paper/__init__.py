"""The repetition of Delmastro's study."""
