"""A model: its equations, its values, its outputs, and how it is written down."""
