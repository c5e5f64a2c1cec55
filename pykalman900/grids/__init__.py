"""Where and when each value of a model's file lies."""
