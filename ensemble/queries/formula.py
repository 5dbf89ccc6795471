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
from ensemble.queries.solving.checks import check
from ensemble.queries.solving.question import asking
from ensemble.queries.solving.request import Request
from ensemble.queries.solving.ways.choice import structure_of
from ensemble.symbolic import abbreviations, derivation
from ensemble.symbolic.abbreviations import Where, written_out
from ensemble.symbolic.linearisation import Linearised, linearise
from ensemble.symbolic.translation import Equations, translate

SECONDS = 30.0
PARTS = ("R0", "disease_free", "indices", "F", "V")
_MOST_STATES = 120
_MOST_SECONDS = 1e6
_UNOCCUPIED = 1e-12  # of the largest disease-free state: any less is 0
_LARGEST_DENOMINATOR = 10**4  # of a weight in a conserved total, as it is made an exact fraction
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
    why: str = ""  # why the first of the state, R0 and the indices that is missing is so


def formula(model: Source, what: str, seconds: float) -> Any:
    """One of PARTS in SymPy, with every abbreviation written out."""
    what = require("formula", what, PARTS)
    result = formulas(load_model(model), seconds, what)

    def in_full(expression: Expr) -> Expr:
        """Without abbreviations, and with each start value S(0) named S."""
        expression = written_out(expression, result.where | result.inner)
        renamed = {s: Symbol(s.name.removesuffix("(0)")) for s in expression.free_symbols}
        return expression.xreplace(renamed)

    part = getattr(result, what.lower())
    if part is None:
        raise RunError(
            f"There is no formula for {what}: {result.why}. formula(model, 'F') and 'V' give its "
            f"parts, over {', '.join(map(str, result.infected))}:\n"
            f"F = {result.f.tolist()}\nV = {result.v.tolist()}"
        )
    for caveat in result.caveats:
        notify(caveat)
    if result.positive:
        conditions = [f"{in_full(expression)} > 0" for expression in result.positive]
        notify(f"This holds where {' and '.join(conditions)}.")
    if isinstance(part, dict):
        return {symbol.name.removesuffix("(0)"): in_full(x) for symbol, x in part.items()}
    if what in ("F", "V"):
        return part.applyfunc(in_full)
    return in_full(part)


@asking("Deriving the formulas")
def formulas(model: Model, seconds: float = SECONDS, wanted: str = "indices") -> Formulas:
    """The formulas, as far as they go. The indices are checked, and so given, only if `wanted`."""
    system = model.system
    _require_feasible(model, seconds)
    if system.period:  # there is no one disease-free state, so the start stands in for it
        reference = None
        free = _never_infected_numbers(model)
    else:
        reference = checks.Reference(model, with_indices=wanted == "indices")
        free = reference.free[0]
    equations = translate(model, checks.scope_at(model, free, trace=True))
    linear = linearise(equations, _unoccupied(model, equations, free))
    result = Formulas(
        infected=list(equations.infections),
        f=linear.f,
        v=linear.v,
        where=equations.derived | linear.definitions,
        resting=_resting(equations),
    )
    if not checks.matrices_agree(
        model, f=result.f, v=result.v, where=result.where, y=free, empty=linear.empty
    ):
        raise RunError("There is no formula: F and V in symbols do not agree with the numbers.")
    if equations.branched:
        result.caveats.append(
            "Each switch on the states is on the side where it is at the baseline's disease-free "
            "state."
        )
    if reference is None:
        result.why = (
            "the periodic R0 has no closed form. F and V are at time t of the disease-free cycle"
        )
        if system.events:
            result.why += ", between events"
        return result

    coupled = {Symbol(model.states[row]) for row in structure_of(model).uninfected}
    starts = _never_infected(model, equations)
    premises = derivation.Premises(
        f=linear.f,
        v=linear.v,
        infected=result.infected,
        rates={state: rate for state, rate in linear.rates.items() if state in coupled},
        conserved=_conserved(model, starts, linear.empty),
        definitions=linear.definitions,
        derived=equations.derived,
        names=_inputs(model, starts),
        point={**reference.points[0], **dict(zip(equations.rates, free, strict=True))},
    )
    derived = derivation.derive(premises, seconds)
    known = _known_states(linear, starts, coupled)
    _confirm(result, derived=derived, reference=reference, equations=equations, known=known)
    if result.r0 is None:
        return result
    if _reads_start_of(linear.empty, result.r0, result.where):
        result.caveats.append("Those who start infected or immune count as susceptible in R0.")
    if wanted == "indices":
        result.inner = derived.get("inner", {})
        _confirm_indices(result, derived.get("indices"), reference)
    return result


def _require_feasible(model: Model, seconds: float) -> None:
    """Refuse a bad time limit, and a model that is too large, has no R0 or is not in symbols."""
    system = model.system
    if not 0 < seconds < _MOST_SECONDS:
        raise InputError("The time limit is a number of seconds above 0.")
    count = len(system.rows(system.infected))
    if count > r0_breakdown.SHOWN or len(model.states) > _MOST_STATES:
        raise InputError(
            f"A formula may have {r0_breakdown.SHOWN} infected states and {_MOST_STATES} in all, "
            f"and this model has {count:,} and {len(model.states):,}. `local` gives the numbers."
        )
    check(model, Request(parse_outputs("R0", system)))
    checks.refuse_functions(model)


def _unoccupied(model: Model, equations: Equations, free: np.ndarray) -> list[Symbol]:
    """The states that are 0 in the disease-free state `free`."""
    system = model.system
    is_empty = np.abs(free) <= _UNOCCUPIED * np.abs(free).max()
    if system.period:  # an event may fill a state in the course of a cycle
        changed = {name for event in system.events for name, _ in event.changes}
        is_empty[system.rows(changed & set(system.states))] = False
    return [state for state, empty in zip(equations.rates, is_empty, strict=True) if empty]


def _resting(equations: Equations) -> set[Symbol]:
    """The states, and the definitions that depend on any."""
    names = set(equations.rates)
    for name, expression in equations.definitions.items():
        if expression.free_symbols & names:
            names.add(name)
    return names


def _never_infected_numbers(model: Model) -> np.ndarray:
    """The baseline's start, with everyone ever infected back in the state that they came from."""
    origins = structure_of(model).origins
    start = np.zeros(len(model.states))
    for origin, value in zip(origins, model.start.values(), strict=True):
        if origin != ELIMINATED:
            start[origin] += value
    return start


def _never_infected(model: Model, equations: Equations) -> Where:
    """The same start in symbols."""
    origins = structure_of(model).origins
    states = list(equations.starts)
    start = dict.fromkeys(states, sympy.S.Zero)
    for origin, value in zip(origins, equations.starts.values(), strict=True):
        if origin != ELIMINATED:
            start[states[origin]] += value
    return start


def _inputs(model: Model, starts: Where) -> list[Symbol]:
    """The parameters, and then whatever else these start values are written in."""
    parameters = [Symbol(name) for name in model.parameters]
    in_starts = sympy.ordered(sympy.Add(*starts.values()).free_symbols)
    return parameters + [symbol for symbol in in_starts if symbol not in parameters]


def _conserved(model: Model, starts: Where, empty: list[Symbol]) -> list[Expr]:
    """Each total that the uninfected conserve, less its start."""
    uninfected = structure_of(model).free
    if uninfected.conservation is None:
        return []
    projection = [
        [sympy.Rational(weight).limit_denominator(_LARGEST_DENOMINATOR) for weight in row]
        for row in np.asarray(uninfected.conservation).tolist()
    ]
    states = list(starts)
    changes = []  # of each state, from the start to the disease-free state
    for row in uninfected.members:
        state = states[row]
        at_rest = sympy.S.Zero if state in empty else state
        changes.append(at_rest - starts[state])
    # Row reduction leaves one row of weights for each total, and rows of 0.
    weights, _ = sympy.Matrix(projection).rref()
    return [total for total in weights * sympy.Matrix(changes) if total != 0]


def _known_states(linear: Linearised, starts: Where, coupled: set[Symbol]) -> Where:
    """The disease-free values that need no solving for."""
    known = dict.fromkeys(linear.empty, sympy.S.Zero)
    for state, rate in linear.rates.items():
        # A state on which no rate depends keeps its start, unless it counts up for ever.
        if state not in coupled and rate == 0:
            known[state] = starts[state]
    return known


def _reads_start_of(states: list[Symbol], r0: Expr, where: Where) -> bool:
    """Whether any abbreviation in R0 holds the start value of one of these states."""
    starts = {Symbol(f"{state}(0)") for state in states}
    used = abbreviations.needed([r0], where).values()
    return any(expression.free_symbols & starts for expression in used)


def _confirm(
    result: Formulas,
    derived: dict[str, Any],
    reference: checks.Reference,
    equations: Equations,
    known: Where,
) -> None:
    """Enter the disease-free state and R0 in `result`, as far as they were derived and agree."""
    result.why = derived.get("why", "")
    if "where" not in derived:
        return
    where = equations.derived | derived["where"]
    solved = known | where
    states = {state: solved[state] for state in equations.rates if state in solved}
    baseline = abbreviations.extended(reference.points[0], where)
    populations = [expression for name, expression in where.items() if name in result.resting]
    positive = abbreviations.conditions(populations, baseline)
    reference.keep(where, positive)
    if not reference.has_state(states, where):
        result.why = _UNCONFIRMED
        return
    result.where = where
    result.disease_free = states
    result.positive = positive

    if "r0" not in derived:
        return
    if not reference.has_r0(derived["r0"], where):
        result.why = _UNCONFIRMED
        return
    result.r0 = derived["r0"]
    result.value = abbreviations.number(derived["r0"], baseline)


def _confirm_indices(result: Formulas, indices: Where | None, reference: checks.Reference) -> None:
    """Enter the indices in `result`, if they were derived and agree."""
    if indices is None:
        return
    # Start values are listed only where they matter.
    indices = {
        symbol: index
        for symbol, index in indices.items()
        if index != 0 or not symbol.name.endswith("(0)")
    }
    is_greatest_of_several = isinstance(result.r0, sympy.Max)
    if is_greatest_of_several:  # another term may be the greatest nearby
        reference.rows = [0]
    where = result.where | result.inner
    if not reference.has_indices(indices, where):
        may_lack_slope = result.value == 0 or is_greatest_of_several
        result.why = _NO_SLOPE if may_lack_slope else _UNCONFIRMED
        return
    baseline = abbreviations.extended(reference.points[0], where)
    result.indices = indices
    result.values = {symbol: abbreviations.number(x, baseline) for symbol, x in indices.items()}
    if is_greatest_of_several:
        result.caveats.append("The indices are those of the term that is greatest at the baseline.")
