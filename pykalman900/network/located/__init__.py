"""Observations of a model's own fields, as ``analyse`` and black-box runs take them."""
