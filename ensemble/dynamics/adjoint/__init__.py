"""A trajectory with its derivatives to hundreds of control values, by one sweep back."""
