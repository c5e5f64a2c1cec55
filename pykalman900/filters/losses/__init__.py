"""What a filter loses as it runs: the account of it, and the warnings."""
