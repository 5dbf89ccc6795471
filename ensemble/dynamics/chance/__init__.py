"""Whole individuals who move at random: exact runs, leaps, and the branching process."""
