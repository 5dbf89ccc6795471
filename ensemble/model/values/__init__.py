"""A model's parameters and start values, at the baseline and in each draw."""
