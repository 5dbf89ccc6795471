"""From the sections of a model file to its checked equations."""
