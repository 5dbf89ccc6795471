"""A model as a reader sees it: symbols, arrows between compartments, and their diagram."""
