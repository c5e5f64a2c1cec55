"""Air quality: a monitoring network, assimilated into the built-in transport model."""
