"""The solver that a user asks for, by name or as one of diffrax's."""

from ensemble.numerics.solvers.interface import LaneSolver
from ensemble.numerics.solvers.rodas4 import Rodas4
from ensemble.numerics.solvers.stable4 import Stable4
from ensemble.numerics.solvers.stable6 import Stable6
from ensemble.numerics.solvers.tsit5 import Tsit5

# Our own.
SOLVERS: dict[str, type[LaneSolver]] = {
    kind.__name__: kind for kind in (Tsit5, Stable6, Stable4, Rodas4)
}


def is_automatic(solver: object) -> bool:
    """Whether the user has left the choice to us."""
    return isinstance(solver, str) and solver.lower() == "auto"


def choose(solver: object, rtol: float, *, steps_freely: bool = False) -> LaneSolver:
    """A solver from its name, or from a diffrax solver's class or instance.

    Left to us, it is the one of higher order if it `steps_freely`, as long as it likes.
    """
    if is_automatic(solver):
        return Stable6() if steps_freely else Tsit5()
    by_name = {name.lower(): kind for name, kind in SOLVERS.items()}
    if isinstance(solver, str) and solver.lower() in by_name:
        return by_name[solver.lower()]()
    from ensemble.numerics.solvers.from_diffrax import of_diffrax

    return of_diffrax(solver, rtol, ["auto", *SOLVERS])
