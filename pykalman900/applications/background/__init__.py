"""One run of the user's own model, whose error is estimated from stations."""
