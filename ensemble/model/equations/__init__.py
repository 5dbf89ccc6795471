"""A model's equations without its values, and what can be read from them."""
