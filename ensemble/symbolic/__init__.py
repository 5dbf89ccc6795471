"""R0 and its parts in closed form, by SymPy."""
