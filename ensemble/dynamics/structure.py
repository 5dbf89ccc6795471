"""What holds of a system at any values: counters, conserved totals, where infection comes from.

All of it is read off the rates at seeded random points, so flows, equations, SBML and Python
functions are treated alike.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ensemble.model import switches
from ensemble.model.parser import Tree
from ensemble.model.system import System

Matrix = tuple[tuple[float, ...], ...]


@dataclass(frozen=True)
class Subsystem:
    """States that settle together while the rest are held at 0."""

    members: tuple[int, ...]
    laws: Matrix  # the projection on their conserved totals, if there are any


@dataclass(frozen=True)
class Structure:
    whole: Subsystem  # all but the counters, on which no rate depends
    free: Subsystem  # the uninfected among them
    homes: tuple[int, ...]  # where each state's members would be, had they never been infected
    entries: tuple[int, ...]  # the infected states, by position, that new infections enter
    problems: tuple[tuple[str, str], ...]  # (state, how it breaks the next-generation method)


class _Probe:
    def __init__(self, system: System, baseline: tuple[float, ...]) -> None:
        self.system, rng = system, np.random.default_rng(0)
        count = 64 + 4 * len(system.states)
        self.p = rng.uniform(0.05, 0.45, (len(system.parameters), count))
        self.p[:, ::2] = np.array(baseline)[:, None]
        self.y, self.past = 10 ** rng.uniform(-1, 0, (2, len(system.states), count))
        if any(switches.find(system, system.rates)):  # a branch may open at any size
            self.y[:, count // 2 :] *= 10 ** rng.uniform(-6, 9, count - count // 2)

    def __call__(
        self, wanted: Sequence[Tree], zero: Sequence[int] = (), now: int = -1
    ) -> np.ndarray:
        """`wanted` with the states `zero` always empty, and the state `now` empty at present."""
        y, past, t = self.y.copy(), self.past.copy(), np.zeros(self.y.shape[1])
        y[list(zero)] = past[list(zero)] = 0
        if now >= 0:
            y[now] = 0
        lagged = self.system.compute([d[1] for d in self.system.delays], t, past, self.p)
        values = self.system.compute(wanted, t, y, self.p, lagged)
        return np.array([value + t for value in values]).reshape(len(wanted), len(t))


@functools.lru_cache(64)
@np.errstate(all="ignore")
def analyse(system: System, baseline: tuple[float, ...]) -> Structure:
    probe, n = _Probe(system, baseline), len(system.states)
    rates = probe(system.rates)
    infected = [system.states.index(name) for name in system.infected]
    hidden = system.reads([s.gap for s in switches.find(system, system.rates)[1]])
    core = [
        i
        for i, name in enumerate(system.states)
        if i in infected
        or name in hidden
        or not np.array_equal(probe(system.rates, [i]), rates, equal_nan=True)
    ]
    free = [i for i in core if i not in infected]
    whole = _subsystem(core, rates)
    if not system.infections:
        return Structure(whole, whole, tuple(range(n)), (), ())
    new = probe(system.infections)
    return Structure(
        whole,
        _subsystem(free, probe(system.rates, infected)),
        _homes(probe, infected, free, core),
        tuple(k for k, row in enumerate(new) if np.any(row != 0)),
        tuple(_problems(probe, infected)),
    )


def _subsystem(members: list[int], rates: np.ndarray) -> Subsystem:
    flows = rates[members]
    flows = flows[:, np.isfinite(flows).all(0)]
    if not members or flows.shape[1] < len(members):
        return Subsystem(tuple(members), ())
    flows = flows / np.maximum(np.abs(flows).max(0), 1e-300)
    vectors, sizes, _ = np.linalg.svd(flows, full_matrices=False)
    laws = vectors[:, sizes <= 1e-13 * max(sizes[0], 1)]
    # Rounded in binary: the same at any baseline, so it compiles once.
    projection = np.round(laws @ laws.T * 2.0**42) / 2.0**42 + 0.0
    return Subsystem(tuple(members), tuple(map(tuple, projection.tolist())) if laws.size else ())


def _homes(probe: _Probe, infected: list[int], free: list[int], core: list[int]) -> tuple[int, ...]:
    """Follow infection forwards from the first state that each kind of new infection draws on."""
    system, n = probe.system, len(probe.y)
    new, healthy = probe(system.infections), probe(system.rates, infected)
    lost = probe(system.rates) - healthy
    sources = {j: (probe(system.infections, [j]) < new * (1 - 1e-9)).any(1) for j in free}
    homes: dict[int, int] = {}
    for k, i in enumerate(infected):
        drawn_on = [j for j in free if sources[j][k] and (lost[j] < 0).any()]
        if drawn_on:
            homes[i] = drawn_on[0]
    naive = set(homes.values())
    others = [i for i in range(n) if i not in naive]

    def inflows(*present: int) -> np.ndarray:
        empty = [i for i in others if i not in present]
        flows = probe(system.rates, empty)
        flows[infected] -= probe(system.infections, empty)
        return flows

    alone, queue = inflows(), list(homes)
    for a in queue:
        fed = (inflows(a) - alone > 1e-9).any(1)
        for b in (b for b in core if fed[b] and b not in homes and b not in naive):
            homes[b] = homes[a]
            queue.append(b)
    # A state that nothing depends on holds people if it takes up what the others lose.
    for home in sorted(naive):
        missing = -lost[[home, *(i for i in homes if homes[i] == home)]].sum(0)
        for i in (i for i in range(n) if i not in core and i not in homes):
            if (lost[i] > 0).any() and not (lost[i] > missing + 1e-9 * np.abs(lost).max(0)).any():
                homes[i], missing = home, missing - lost[i]
    return tuple(homes.get(i, i) for i in range(n))


def _problems(probe: _Probe, infected: list[int]) -> list[tuple[str, str]]:
    """Assumptions A1 to A4 of van den Driessche and Watmough (2002), at the baseline."""
    system, found = probe.system, []
    base = np.arange(probe.y.shape[1]) % 2 == 0
    new, spontaneous = probe(system.infections), probe(system.infections, infected)
    for k, i in enumerate(infected):
        rate, own = probe([system.rates[i], system.infections[k]], now=i)[:, base]
        name = system.states[i]
        if (new[k, base] < 0).all():
            found.append((name, "are negative. Give them as a gain"))
        elif (np.abs(spontaneous[k, base]) > 0).any():
            found.append((name, "arise when nobody is infected. Leave out imported cases"))
        elif (rate - own < -1e-9 * np.abs(own)).any():
            why = f"leave a rest of the equation that drains {name} even when it is empty"
            found.append((name, f"{why}. Give them exactly as they appear in that equation"))
    return found
