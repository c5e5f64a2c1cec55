"""From an experiment file to its outputs and report."""
