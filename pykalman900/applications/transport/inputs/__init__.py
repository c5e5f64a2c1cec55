"""What the transport model runs in: its place on the map, its winds and its gridded files."""
