"""One filter on several MPI ranks."""
