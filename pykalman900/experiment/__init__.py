"""The runner: from an experiment file to its outputs and report. It names no kind of model."""
