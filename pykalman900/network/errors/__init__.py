"""The statistics of a model's error at stations, and their fit to readings."""
