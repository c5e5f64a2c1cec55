"""The filter classes and their result."""
