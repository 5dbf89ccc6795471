"""Equilibria of thousands of states, one draw at a time, by SciPy's sparse matrices."""
