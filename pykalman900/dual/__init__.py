"""Estimation of a model's parameters and errors: with its state, by likelihood, or by ES-MDA."""
