"""What the diffrax engine can solve, and what it refuses."""

from ensemble.dynamics.trajectory import by_diffrax
from ensemble.dynamics.trajectory.attempts import Followed
from ensemble.errors import InputError, notify, shorten
from ensemble.model.equations.system import System
from ensemble.model.outputs.readings import AtTimes, OverSpan
from ensemble.numerics.solvers import choice
from ensemble.numerics.solvers.rodas4 import Rodas4
from ensemble.numerics.solvers.stable4 import Stable4
from ensemble.numerics.solvers.stable6 import Stable6
from ensemble.queries.solving.request import Request, Solver


def is_implicit(solver: Solver) -> bool:
    """Whether the solver needs the Jacobian. One that cannot be used is refused."""
    return choice.choose(solver.solver, solver.rtol).is_implicit


def obstacle(system: System, request: Request) -> str:
    """What keeps `diffeqsolve` from the request's trajectories, or "" if nothing does."""
    readings = request.readings(system).values()
    sampled = [x.expression for x in readings if isinstance(x, AtTimes)]
    spanned = [x.expression for x in readings if isinstance(x, OverSpan)]
    return by_diffrax.obstacle(system, sampled, spanned)


def check(system: System, request: Request) -> None:
    """Refuse what the diffrax engine cannot integrate, and say what is not its to solve."""
    if any(output.family == "trajectory" for output in request.outputs):
        _refuse(obstacle(system, request), request.solver)
    if others := [output.text for output in request.outputs if output.family != "trajectory"]:
        notify(
            "diffrax integrates the trajectories. R0, equilibria and cycles come from our own "
            f"searches, on the plain engine: {shorten(', '.join(others))}."
        )


def require_smooth(system: System, followed: Followed, solver: Solver) -> None:
    """Refuse a trajectory that the diffrax engine cannot integrate."""
    _refuse(by_diffrax.obstacle(system, followed.sampled, followed.spanned), solver)


def _refuse(in_the_way: str, solver: Solver) -> None:
    if in_the_way:
        raise InputError(
            f"The diffrax engine is for smooth models, and this one has {in_the_way}. Choose the "
            "plain engine, which steps to each of those."
        )
    chosen = choice.choose(solver.solver, solver.rtol)
    if isinstance(chosen, Rodas4 | Stable4 | Stable6):
        raise InputError(
            f"diffrax has no {chosen.name}. Choose its Tsit5 or, for a stiff model, its Kvaerno5."
        )
