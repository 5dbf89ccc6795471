"""The best plan for a model: the problem, its solvers, and the checks on the answer."""
