"""Estimation of a model's parameters together with its state."""
