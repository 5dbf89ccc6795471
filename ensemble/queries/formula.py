"""R0, the disease-free state and the local indices of R0 as formulas, checked against numbers."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import sympy
from sympy import Expr, Symbol

from ensemble.dynamics.structure.origins import ELIMINATED
from ensemble.errors import InputError, RunError, notify, require
from ensemble.formats.loading import Source, load_model
from ensemble.model.model import Model
from ensemble.model.outputs import parse_outputs
from ensemble.queries import formula_checks as checks
from ensemble.queries import r0_breakdown
from ensemble.queries.solving import kernels
from ensemble.queries.solving.checks import check
from ensemble.queries.solving.question import asking
from ensemble.queries.solving.request import Request
from ensemble.symbolic import abbreviations, derivation
from ensemble.symbolic.abbreviations import Where, written_out
from ensemble.symbolic.linearisation import linearise
from ensemble.symbolic.translation import Equations, translate

SECONDS = 30.0
PARTS = ("R0", "disease_free", "indices", "F", "V")
_MOST_STATES = 120
_NO_SLOPE = "none could be confirmed, as happens where R0 is 0 or two of its terms tie"
_UNCONFIRMED = "the one that was found does not agree with the numbers"


@dataclass
class Formulas:
    """What could be derived and confirmed. A state or definition is at the disease-free state."""

    infected: list[Symbol]
    f: sympy.Matrix
    v: sympy.Matrix
    where: Where  # what the names in all of these stand for
    resting: set[Symbol]  # the names that are values at the disease-free state
    disease_free: Where | None = None
    r0: Expr | None = None
    value: float = np.nan  # of that formula at the baseline
    indices: Where | None = None
    inner: Where = field(default_factory=dict)  # the indices of the names in `where` that they use
    values: dict[Symbol, float] = field(default_factory=dict)  # of the indices at the baseline
    positive: list[Expr] = field(default_factory=list)  # must be, for the formulas to hold
    caveats: list[str] = field(default_factory=list)
    why: str = ""  # the first of these that is missing is so


def formula(model: Source, what: str = "R0", *, seconds: float = SECONDS) -> Any:
    """A SymPy expression for "R0", whose symbols are named as the parameters and start values.

    "disease_free" and "indices" give a dict of expressions by name, and "F" and "V" a matrix.
    Each is checked against the numbers. If there is no closed form, or none is found within
    `seconds`, a `RunError` says why and gives F and V.
    """
    what = require("formula", what, PARTS)
    found = formulas(load_model(model), seconds, what)

    def whole(x: Expr) -> Expr:
        x = written_out(x, found.where | found.inner)
        return x.xreplace({s: Symbol(s.name.removesuffix("(0)")) for s in x.free_symbols})

    own = getattr(found, what.lower())
    if own is None:
        raise RunError(
            f"There is no formula for {what}: {found.why}. formula(model, 'F') and 'V' give its "
            f"parts, over {', '.join(map(str, found.infected))}:\n"
            f"F = {found.f.tolist()}\nV = {found.v.tolist()}"
        )
    for caveat in found.caveats:
        notify(caveat)
    if found.positive:
        notify(f"This holds where {' and '.join(f'{whole(x)} > 0' for x in found.positive)}.")
    if isinstance(own, dict):
        return {name.name.removesuffix("(0)"): whole(x) for name, x in own.items()}
    return own.applyfunc(whole) if what in ("F", "V") else whole(own)


@asking("Deriving the formulas")
def formulas(model: Model, seconds: float = SECONDS, wanted: str = "indices") -> Formulas:
    """The formulas, as far as they go. The indices are checked, and so given, only if `wanted`."""
    system = model.system
    if not 0 < seconds < 1e6:
        raise InputError("The time limit is a number of seconds above 0.")
    count = len(system.rows(system.infected))
    if count > r0_breakdown.SHOWN or len(model.states) > _MOST_STATES:
        raise InputError(
            f"A formula may have {r0_breakdown.SHOWN} infected states and {_MOST_STATES} in all, "
            f"and this model has {count:,} and {len(model.states):,}. `local` gives the numbers."
        )
    check(model, Request(parse_outputs("R0", system)))
    checks.refuse_functions(model)
    reference = None if system.period else checks.Reference(model)
    start = np.zeros(len(model.states))
    for origin, x in zip(kernels.structure_of(model).origins, model.start.values(), strict=True):
        if origin != ELIMINATED:
            start[origin] += x
    free = start if reference is None else reference.free[0]
    equations = translate(model, checks.scope_at(model, free, trace=True))
    moved = {name for event in system.events for name, _ in event.changes if system.period}
    unoccupied = np.abs(free) <= 1e-12 * np.abs(free).max()
    unoccupied[system.rows(moved & set(system.states))] = False
    linear = linearise(
        equations, [x for x, own in zip(equations.rates, unoccupied, strict=True) if own]
    )
    found = Formulas(
        infected=list(equations.infections),
        f=linear.f,
        v=linear.v,
        where=equations.derived | linear.definitions,
        resting=_resting(equations),
    )
    if not checks.matrices_agree(model, found.f, found.v, found.where, free, linear.empty):
        raise RunError("There is no formula: F and V in symbols do not agree with the numbers.")
    found.caveats += [
        "Each switch on the states is on the side where it is at the baseline's disease-free state."
    ] * equations.branched
    if reference is None:
        found.why = (
            "the periodic R0 has no closed form. F and V are at time t of the disease-free cycle"
            + ", between events" * bool(system.events)
        )
        return found

    coupled = {Symbol(model.states[k]) for k in kernels.structure_of(model).uninfected}
    starts = _never_infected(model, equations)
    names = list(map(Symbol, model.parameters))
    names += [s for s in sympy.ordered(sympy.Add(*starts.values()).free_symbols) if s not in names]
    problem = derivation.Premises(
        f=linear.f,
        v=linear.v,
        infected=found.infected,
        rates={state: x for state, x in linear.rates.items() if state in coupled},
        conserved=_conserved(model, starts, linear.empty),
        definitions=linear.definitions,
        derived=equations.derived,
        names=names,
        point={**reference.points[0], **dict(zip(equations.rates, free, strict=True))},
    )
    derived = derivation.derive(problem, seconds)
    # A state on which no rate depends keeps its start, unless it counts up for ever.
    idle = {s: starts[s] for s, x in linear.rates.items() if s not in coupled and x == 0}
    _confirm(found, derived, reference, equations, dict.fromkeys(linear.empty, sympy.S.Zero) | idle)
    used = abbreviations.needed([found.r0], found.where).values() if found.r0 is not None else ()
    if any(Symbol(f"{state}(0)") in x.free_symbols for state in linear.empty for x in used):
        found.caveats.append("Those who start infected or immune count as susceptible in R0.")
    if wanted == "indices" and found.r0 is not None:
        found.inner = derived.get("inner", {})
        _confirm_indices(found, derived.get("indices"), reference)
    return found


def _resting(equations: Equations) -> set[Symbol]:
    found = set(equations.rates)
    for name, x in equations.definitions.items():
        found |= {name} if x.free_symbols & found else set()
    return found


def _never_infected(model: Model, equations: Equations) -> Where:
    """The start, with everyone ever infected back in the state that they came from."""
    states = list(equations.starts)
    found = dict.fromkeys(states, sympy.S.Zero)
    for origin, x in zip(
        kernels.structure_of(model).origins, equations.starts.values(), strict=True
    ):
        if origin != ELIMINATED:
            found[states[origin]] += x
    return found


def _conserved(model: Model, starts: Where, empty: list[Symbol]) -> list[Expr]:
    """Each total that the uninfected conserve, less its start."""
    part, states = kernels.structure_of(model).free, list(starts)
    if part.conservation is None:
        return []
    exact = [
        [sympy.Rational(x).limit_denominator(10**4) for x in row]
        for row in np.asarray(part.conservation).tolist()
    ]
    gaps = [states[k] * int(states[k] not in empty) - starts[states[k]] for k in part.members]
    return [x for x in sympy.Matrix(exact).rref()[0] * sympy.Matrix(gaps) if x != 0]


def _confirm(
    found: Formulas,
    derived: dict[str, Any],
    reference: checks.Reference,
    equations: Equations,
    known: Where,
) -> None:
    """Enter the disease-free state and R0, as far as they were derived and agree."""
    found.why = derived.get("why", "")
    if "where" not in derived:
        return
    where = equations.derived | derived["where"]
    states = {x: (known | where)[x] for x in equations.rates if x in known or x in where}
    baseline = abbreviations.extended(reference.points[0], where)
    populations = [x for name, x in where.items() if name in found.resting]
    positive = abbreviations.conditions(populations, baseline)
    reference.keep(where, positive)
    if not reference.has_state(states, where):
        found.why = _UNCONFIRMED
        return
    found.where, found.disease_free, found.positive = where, states, positive
    if "r0" in derived and not reference.has_r0(derived["r0"], where):
        found.why = _UNCONFIRMED
    elif "r0" in derived:
        found.r0, found.value = derived["r0"], abbreviations.number(derived["r0"], baseline)


def _confirm_indices(found: Formulas, indices: Where | None, reference: checks.Reference) -> None:
    if indices is None:
        return
    # Start values are listed only where they matter.
    indices = {s: x for s, x in indices.items() if x != 0 or not s.name.endswith("(0)")}
    if several := isinstance(found.r0, sympy.Max):
        reference.rows = [0]
    if not reference.has_indices(indices, where := found.where | found.inner):
        found.why = _UNCONFIRMED if found.value and not several else _NO_SLOPE
        return
    baseline = abbreviations.extended(reference.points[0], where)
    found.indices = indices
    found.values = {s: abbreviations.number(x, baseline) for s, x in indices.items()}
    found.caveats += [
        "The indices are those of the term that is greatest at the baseline."
    ] * several
