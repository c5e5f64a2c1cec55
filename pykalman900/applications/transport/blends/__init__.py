"""Statistical estimates from the readings, which the filter's own are averaged with."""
