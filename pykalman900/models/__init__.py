"""Python faces of the compiled models."""
