"""A user's own executable, reached through its restart files."""
