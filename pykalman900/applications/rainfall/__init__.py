"""Daily rain on a network of gauges, by the PEnKF."""
