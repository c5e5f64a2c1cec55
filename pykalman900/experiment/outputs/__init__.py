"""The files that a run writes, and the folder in which they appear all at once."""
