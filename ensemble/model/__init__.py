"""Models, and the formats they and their values are read from."""
