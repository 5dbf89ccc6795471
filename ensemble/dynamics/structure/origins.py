"""Where the members of each state would be, had they never been infected.

In a closed population this decides the disease-free state, and so R0.
"""

from collections import defaultdict
from collections.abc import Callable

import numpy as np

from ensemble.arrays import Values
from ensemble.dynamics.structure.random_points import RandomPoints

ELIMINATED = -1  # the origin of those who come from a state that is written as the rest of a total


def origins(
    points: RandomPoints,
    free: list[int],
    coupled: list[int],
    conservation: Callable[[], "Values | None"],
) -> tuple[int, ...]:
    """For each state, the state that its members would be in had they never been infected.

    `coupled` are the states that matter to a rate, and `free` the uninfected among them.
    """
    system, n = points.system, len(points.y)
    infected = system.rows(system.infected)
    lost = points(system.rates) - points(system.rates, infected)
    found, drained = _sources(points, infected, free, lost)
    if from_nowhere := _from_the_rest(points, infected, drained):
        projection = conservation()
        counted = set[int]()
        if projection is not None:
            counted = set(np.array(coupled)[np.asarray(projection).any(1)].tolist())
        found |= {i: ELIMINATED for i in from_nowhere if i not in counted}
    routes, feeding = _follow(points, infected, set(coupled), found)
    # Those open to a second infection have had a first, unless each kind leads to the other.
    earlier = {b: a for a, b in routes if (b, a) not in routes}
    found |= earlier
    for _ in earlier:
        if found == (found := {i: earlier.get(origin, origin) for i, origin in found.items()}):
            break
    naive = sorted(set(found.values()) - {ELIMINATED})
    # Whatever else counts towards a conserved total must stay within it.
    if (others := [i for i in infected if i not in found]) and (
        projection := conservation()
    ) is not None:
        totals = dict(zip(coupled, np.asarray(projection), strict=True))
        for i in (i for i in others if totals[i].any()):
            found[i] = next((j for j in (*naive, *free) if np.allclose(totals[j], totals[i])), i)
    # A state that nothing depends on holds people if it takes up what the others lose.
    members, slack = defaultdict(list), 1e-9 * np.abs(lost).max(0)
    for i, origin in found.items():
        members[origin].append(i)
    missing = {origin: -lost[[origin, *members[origin]]].sum(0) for origin in naive}
    for i in sorted(set(range(n)) - set(coupled) - set(found)):
        for origin in sorted({found[a] for a in feeding[i]} & missing.keys()) or naive:
            if (lost[i] > 0).any() and not (lost[i] > missing[origin] + slack).any():
                found[i], missing[origin] = origin, missing[origin] - lost[i]
                break
    return tuple(found.get(i, i) for i in range(n))


def _sources(
    points: RandomPoints, infected: list[int], free: list[int], lost: np.ndarray
) -> tuple[dict[int, int], list[int]]:
    """The most susceptible state that each one's new infections drain, and all that any drain."""
    system, new, n = points.system, points(points.system.infections), len(points.y)
    # Only a state that infection takes from, or gives to, can be one that it drains.
    free = [j for j in free if lost[j].any()]
    emptied = points.each([*system.rates, *system.infections], free, "empty")
    alone = points.each(system.rates, free, "empty", infected)
    best, source = np.zeros(len(infected)), np.zeros(len(infected), int)
    drained = []
    for j, values, uninfected in zip(free, emptied, alone, strict=True):
        # What the infected give back, as by recovery, also flows when j is empty.
        back = values[j] - uninfected[j]
        if (lost[j] - np.nan_to_num(back) < -1e-15 * np.abs(lost[j])).any():
            share = (1 - values[n:] / new) / points.y[j]
            risk = np.round(np.nan_to_num(share, posinf=0, neginf=0)[:, ::2].mean(1), 9)
            best, source = np.maximum(best, risk), np.where(risk > best, j, source)
            if (risk > 0).any():
                drained.append(j)
    return {infected[k]: int(source[k]) for k in np.flatnonzero(best > 0)}, drained


def _from_the_rest(points: RandomPoints, infected: list[int], drained: list[int]) -> list[int]:
    """The states that are infected from an eliminated one, such as S = 1 - I - R.

    Their new infections go on when all that they drain is empty, and yet they use something up.
    """
    y = np.stack([points.y, points.y], axis=1)
    y[drained] = 0
    y[infected, 1] *= 2
    single, double = points.at(points.system.infections, y, y)[:, :, ::2]
    saturates = (single > 0) & (double < 2 * single * (1 - 1e-13))
    return [i for i, row in zip(infected, saturates, strict=True) if row.any()]


def _sizes(points: RandomPoints, infected: list[int], states: set[int]) -> set[int]:
    """Those that never change or that a rate divides by, as N may be. Emptying one stops flows."""
    rates, states = points.system.rates, states - set(infected)
    still, known = np.all(points(rates) == 0, axis=1), np.isfinite(points(rates, infected))
    emptied = zip(
        sorted(states), points.each(rates, sorted(states), "empty", infected), strict=True
    )
    return {j for j, values in emptied if still[j] or not np.isfinite(values[known]).all()}


def _follow(
    points: RandomPoints, infected: list[int], coupled: set[int], found: dict[int, int]
) -> tuple[dict[tuple[int, int], None], dict[int, list[int]]]:
    """Pass each origin on to where its members go.

    Returns the moves between origins, and for each counter the states that feed it.
    """
    system, naive, n = points.system, set(found.values()), len(points.y)
    others = sorted(set(range(n)) - naive - _sizes(points, infected, coupled - naive))
    wanted = [*system.rates, *system.infections]

    def inflows(values: np.ndarray) -> np.ndarray:
        values[infected] -= values[n:]
        return np.nan_to_num(values[:n])

    alone, queue = inflows(points(wanted, others)), list(found)
    routes, feeding = dict[tuple[int, int], None](), defaultdict[int, list[int]](list)
    while queue:
        turn, queue = queue, []
        for a, values in zip(turn, points.each(wanted, turn, "present", others), strict=True):
            change = inflows(values) - alone
            left, slack = -change[a], 1e-9 * np.abs(change[a])
            gaining = set(np.flatnonzero((change > slack).any(1)).tolist()) - {a, found[a]}
            for b in gaining - coupled:
                feeding[b].append(a)
            for b in sorted(gaining & coupled, key=lambda b: (-change[b].mean(), b)):
                # Only what leaves a can arrive as its members. More is shed, as a pathogen is.
                if (change[b] <= left + slack).all():
                    left = left - change[b]
                    if b in naive:
                        routes[found[a], b] = None
                    elif b not in found:
                        found[b] = found[a]
                        queue.append(b)
    return routes, feeding
