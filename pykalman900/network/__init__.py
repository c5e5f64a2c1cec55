"""Stations and readings, ready to assimilate: on one clock, screened, with folds and baselines."""
