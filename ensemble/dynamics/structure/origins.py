"""Where the members of each state would be, had they never been infected.

In a closed population this decides the disease-free state, and so R0. In SIR, the origin of both
I and R is S. States are known by their rows, and flows by trial: empty a state, or fill it alone,
and see which rates change. The steps are these:

1. A state that new infections enter has the origin that those infections drain.
2. Each origin is passed on along the flows, as from I to R.
3. An infected state that is still without one takes that of a state in the same conserved total.
4. A state that no rate reads, such as the dead, takes the origin whose losses it makes up.

Any other state is its own origin.
"""

from collections import defaultdict
from collections.abc import Callable

import numpy as np

from ensemble.arrays import Values
from ensemble.dynamics.structure.random_points import AT_BASELINE, RandomPoints

ELIMINATED = -1  # the origin of those who come from a state that is written as the rest of a total
_ROUNDING = 1e-9  # relative: flows that differ by less are equal
_DRAINED = 1e-15  # relative: the least loss that shows that infection drains a state
_SATURATED = 1e-13  # relative: the least shortfall that shows that infection uses something up
_RISK_DIGITS = 9  # so that rounding does not choose between two states of equal risk

# Gives the projection on the coupled states' conserved totals, which is found only if needed.
_Conservation = Callable[[], "Values | None"]


def origins(
    points: RandomPoints, free: list[int], coupled: list[int], conservation: _Conservation
) -> tuple[int, ...]:
    """For each state, the state that its members would be in had they never been infected.

    `coupled` are the states that matter to a rate, and `free` the uninfected among them.
    """
    system = points.system
    infected = system.rows(system.infected)
    # What the infected add to each state's rate, as [state, point]. It is negative for S.
    effect = points(system.rates) - points(system.rates, zero=infected)

    origin_of, drained = _sources(points, infected=infected, free=free, effect=effect)
    from_the_rest = _from_the_rest(points, infected, drained)
    if from_the_rest:
        in_a_total = _in_a_total(coupled, conservation())
        origin_of |= {row: ELIMINATED for row in from_the_rest if row not in in_a_total}

    routes, feeders = _follow(points, infected=infected, coupled=set(coupled), origin_of=origin_of)
    origin_of = _before_any_infection(origin_of, routes)
    naive = sorted(set(origin_of.values()) - {ELIMINATED})

    unplaced = [row for row in infected if row not in origin_of]
    if unplaced:
        origin_of |= _within_totals(
            unplaced, candidates=[*naive, *free], coupled=coupled, projection=conservation()
        )
    origin_of |= _of_counters(
        sorted(set(range(len(points.y))) - set(coupled) - set(origin_of)),
        origin_of=origin_of,
        naive=naive,
        feeders=feeders,
        effect=effect,
    )
    return tuple(origin_of.get(row, row) for row in range(len(points.y)))


def _sources(
    points: RandomPoints, infected: list[int], free: list[int], effect: np.ndarray
) -> tuple[dict[int, int], list[int]]:
    """The most susceptible state that each one's new infections drain, and all that any drain."""
    system = points.system
    state_count = len(points.y)
    new = points(system.infections)
    # Only a state that infection takes from, or gives to, can be one that it drains.
    candidates = [row for row in free if effect[row].any()]
    emptied = points.in_turn([*system.rates, *system.infections], candidates, how="empty")
    emptied_uninfected = points.in_turn(system.rates, candidates, how="empty", zero=infected)

    highest_risk = np.zeros(len(infected))
    source = np.zeros(len(infected), int)
    drained = []
    for row, values, uninfected_rates in zip(candidates, emptied, emptied_uninfected, strict=True):
        # What the infected give back, as by recovery, also flows when this state is empty.
        given_back = values[row] - uninfected_rates[row]
        loses = effect[row] - np.nan_to_num(given_back) < -_DRAINED * np.abs(effect[row])
        if not loses.any():
            continue
        # The share of each kind of new infection that needs this state, for one of its members.
        share = (1 - values[state_count:] / new) / points.y[row]
        share = np.nan_to_num(share, posinf=0, neginf=0)
        risk = np.round(share[:, AT_BASELINE].mean(1), _RISK_DIGITS)
        source = np.where(risk > highest_risk, row, source)
        highest_risk = np.maximum(highest_risk, risk)
        if (risk > 0).any():
            drained.append(row)
    return {infected[k]: int(source[k]) for k in np.flatnonzero(highest_risk > 0)}, drained


def _from_the_rest(points: RandomPoints, infected: list[int], drained: list[int]) -> list[int]:
    """The states that are infected from an eliminated one, such as S = 1 - I - R.

    Their new infections go on when all that they drain is empty, and yet they use something up:
    twice the infected cause less than twice the infections.
    """
    y = np.stack([points.y, points.y], axis=1)
    y[drained] = 0
    y[infected, 1] *= 2
    single, double = points.at(points.system.infections, y, past=y)[:, :, AT_BASELINE]
    saturates = (single > 0) & (double < 2 * single * (1 - _SATURATED))
    return [row for row, at_points in zip(infected, saturates, strict=True) if at_points.any()]


def _in_a_total(coupled: list[int], projection: "Values | None") -> set[int]:
    """The states that count towards any conserved total."""
    if projection is None:
        return set()
    return set(np.array(coupled)[np.asarray(projection).any(1)].tolist())


def _population_sizes(points: RandomPoints, infected: list[int], states: set[int]) -> set[int]:
    """Those that never change or that a rate divides by, as N may be. Emptying one stops flows."""
    rates = points.system.rates
    candidates = sorted(states - set(infected))
    never_changes = np.all(points(rates) == 0, axis=1)
    defined = np.isfinite(points(rates, zero=infected))
    emptied = points.in_turn(rates, candidates, how="empty", zero=infected)
    return {
        row
        for row, values in zip(candidates, emptied, strict=True)
        if never_changes[row] or not np.isfinite(values[defined]).all()
    }


def _follow(
    points: RandomPoints, infected: list[int], coupled: set[int], origin_of: dict[int, int]
) -> tuple[list[tuple[int, int]], dict[int, list[int]]]:
    """Pass each origin on to where its members go, and enter those states in `origin_of`.

    All states are emptied but the origins and the sizes. Then each state with a known origin is
    filled alone, and the rates that rise show where its members go.

    Returns the moves between origins, and for each counter the states that feed it.
    """
    system = points.system
    state_count = len(points.y)
    naive = set(origin_of.values())
    sizes = _population_sizes(points, infected, coupled - naive)
    emptied = sorted(set(range(state_count)) - naive - sizes)
    flows = [*system.rates, *system.infections]

    def without_new_infections(values: np.ndarray) -> np.ndarray:
        rates, new = values[:state_count], values[state_count:]
        rates[infected] -= new
        return np.nan_to_num(rates)

    background = without_new_infections(points(flows, zero=emptied))
    routes: list[tuple[int, int]] = []
    feeders: defaultdict[int, list[int]] = defaultdict(list)
    queue = list(origin_of)
    while queue:
        sources = queue
        queue = []
        filled = points.in_turn(flows, sources, how="present", zero=emptied)
        for source, values in zip(sources, filled, strict=True):
            origin = origin_of[source]
            change = without_new_infections(values) - background
            outflow = -change[source]
            slack = _ROUNDING * np.abs(change[source])
            gaining = set(np.flatnonzero((change > slack).any(1)).tolist()) - {source, origin}
            for counter in gaining - coupled:
                feeders[counter].append(source)
            largest_first = sorted(gaining & coupled, key=lambda row: (-change[row].mean(), row))
            for target in largest_first:
                # Only what leaves a state can arrive as its members. More is shed, as germs are.
                if not (change[target] <= outflow + slack).all():
                    continue
                outflow = outflow - change[target]
                if target in naive:
                    if (origin, target) not in routes:
                        routes.append((origin, target))
                elif target not in origin_of:
                    origin_of[target] = origin
                    queue.append(target)
    return routes, feeders


def _before_any_infection(
    origin_of: dict[int, int], routes: list[tuple[int, int]]
) -> dict[int, int]:
    """The origins, each traced back to before a first infection.

    Those open to a second infection have had a first, unless each kind leads to the other.
    """
    earlier = {after: before for before, after in routes if (after, before) not in routes}
    origin_of = origin_of | earlier
    for _ in range(len(earlier)):  # no chain is longer
        a_step_back = {row: earlier.get(origin, origin) for row, origin in origin_of.items()}
        if a_step_back == origin_of:
            break
        origin_of = a_step_back
    return origin_of


def _within_totals(
    rows: list[int], candidates: list[int], coupled: list[int], projection: "Values | None"
) -> dict[int, int]:
    """For those of `rows` that are in a conserved total, the first candidate in the same one."""
    if projection is None:
        return {}
    totals = dict(zip(coupled, np.asarray(projection), strict=True))
    origin_of = {}
    for row in rows:
        if totals[row].any():
            alike = (other for other in candidates if np.allclose(totals[other], totals[row]))
            origin_of[row] = next(alike, row)
    return origin_of


def _of_counters(
    counters: list[int],
    origin_of: dict[int, int],
    naive: list[int],
    feeders: dict[int, list[int]],
    effect: np.ndarray,
) -> dict[int, int]:
    """The origins of the counters that hold people: those that take up what the others lose."""
    members = defaultdict(list)
    for row, origin in origin_of.items():
        members[origin].append(row)
    # What each origin and the states that come from it lose between them.
    missing = {origin: -effect[[origin, *members[origin]]].sum(0) for origin in naive}
    slack = _ROUNDING * np.abs(effect).max(0)

    placed = {}
    for counter in counters:
        gain = effect[counter]
        if not (gain > 0).any():
            continue
        feeding_origins = sorted({origin_of[row] for row in feeders[counter]} & missing.keys())
        for origin in feeding_origins or naive:
            if not (gain > missing[origin] + slack).any():
                placed[counter] = origin
                missing[origin] = missing[origin] - gain
                break
    return placed
