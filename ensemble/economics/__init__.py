"""What to fund, how sure that is and what to measure first, from plain arrays of draws."""
