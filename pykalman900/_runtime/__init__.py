"""What all layers stand on: the compiled extensions, callbacks, checks, timing and archives."""
