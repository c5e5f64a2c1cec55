"""Station files, and the folder that outputs go to."""
