"""The solver that a user asks for, by name or as one of diffrax's."""

from ensemble.numerics.solvers.interface import LaneSolver
from ensemble.numerics.solvers.rodas4 import Rodas4
from ensemble.numerics.solvers.stable4 import Stable4
from ensemble.numerics.solvers.tsit5 import Tsit5

# Our own.
SOLVERS: dict[str, type[LaneSolver]] = {"Tsit5": Tsit5, "Stable4": Stable4, "Rodas4": Rodas4}


def choose(solver: object, rtol: float) -> LaneSolver:
    """A solver from its name, or from a diffrax solver's class or instance."""
    by_name = {name.lower(): kind for name, kind in SOLVERS.items()}
    if isinstance(solver, str) and solver.lower() in by_name:
        return by_name[solver.lower()]()
    from ensemble.numerics.solvers.from_diffrax import of_diffrax

    return of_diffrax(solver, rtol, SOLVERS)
