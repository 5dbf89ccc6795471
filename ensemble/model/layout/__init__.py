"""The keys of a model file, and errors that quote its lines."""
