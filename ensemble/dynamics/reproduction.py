"""R0 and the per-host numbers, by the next-generation matrix at the disease-free state.

van den Driessche and Watmough (2002); type reproduction numbers: Roberts and Heesterbeek (2003).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ensemble.dynamics import lanes
from ensemble.dynamics.control import Control
from ensemble.dynamics.drift import drift
from ensemble.dynamics.kernel import Answer, split
from ensemble.dynamics.perron import perron
from ensemble.dynamics.rest import TRACE, Rest, settle
from ensemble.dynamics.structure import Structure
from ensemble.model.system import System
from ensemble.status import Code

_NOTHING = 1e15 * TRACE


class Generations:
    """F, V and K = F V^-1, the last cut down to the states that new infections enter."""

    def __init__(self, system: System, structure: Structure, p: Sequence[Array], y: Array) -> None:
        self.system, self.entries = system, list(structure.entries)
        self.positions = [system.states.index(name) for name in system.infected]
        self.live = list(p), y + jnp.where(y == 0, TRACE, 0)
        self.none = jnp.zeros((len(self.positions), y.shape[1]))
        fixed = lax.stop_gradient(self.live)
        at_rest, both = lanes.jacobian(lambda x: self._flows(x, *fixed), self.none)
        f, self.v = jnp.split(both, 2)
        self.f = jnp.where(jnp.abs(f) < _NOTHING, 0, f)
        self.imported = (jnp.abs(at_rest) > _NOTHING).any(0)
        self.stay = lanes.quick_inverse(self.v)  # an M-matrix needs no pivoting
        self.births = lanes.product(self.f[self.entries, :], self.stay)
        self.k = self.births[:, self.entries]
        slack = -1e-12 * lanes.norm(self.stay)
        self.sound = (self.f >= 0).all((0, 1)) & (self.stay >= slack).all((0, 1))
        self.sound &= jnp.isfinite(self.births).all((0, 1))

    def _flows(self, x: Array, p: Sequence[Array], y: Array) -> Array:
        """New infections, then all other net outflows, with the infected states at x."""
        own = dict(zip(self.positions, x, strict=True))
        state = [own.get(i, value) for i, value in enumerate(y)]
        wanted = [*self.system.infections, *(self.system.rates[i] for i in self.positions)]
        new, net = jnp.split(lanes.stacked(self.system, wanted, self.none[0], state, p), 2)
        return jnp.concatenate([new, new - net])

    def number(self, kind: str, host: str) -> tuple[Array, Array, Array]:
        """The value, its twin, and whether it exists."""
        members = dict(self.system.hosts).get(host, ())
        own = np.array([[float(name in members)] for name in self.system.infected])
        if kind in ("R0", "without"):
            return *self._root(1 - own, None, None), self.sound
        mask = own[self.entries][:, None]
        exists = perron((1 - mask) * self.k).root < 1
        through = lanes.quick_inverse(lanes.identity(len(mask)) - (1 - mask) * self.k)
        root = perron(jnp.where(exists, lanes.product(mask * self.k, through), 0)).root
        # T is the factor by which this host's infections must fall for the root to be 1.
        value, twin = self._root(1 - own + own / jnp.where(root > 0, root, 1), own, root)
        if kind == "protect":
            value, twin = (jnp.where(root > 1, 1 - 1 / x, 0) for x in (value, twin))
        return value, twin, exists

    def _root(self, weights: Any, own: Any, known: Array | None) -> tuple[Array, Array]:
        """The root of the weighted K, or T if `known`, with its slope by perturbation."""
        found = perron((weights + self.none)[self.entries, :][:, None] * self.k)
        value = found.root if known is None else known
        barren = (self.f == 0).all(1)

        def along(pair: tuple[Array, Array], second: Array) -> Array:
            left = lanes.total(
                (pair[0] * (weights + self.none)[self.entries, :])[:, None] * self.births
            )
            right = lanes.apply(self.stay[:, self.entries], pair[1])
            right = jnp.where(value == 0, 1, right)
            flows = jax.jvp(lambda x: self._flows(x, *self.live), (self.none,), (right,))[1]
            new, out = jnp.split(flows, 2)
            change = lanes.total(left * (weights * new - found.root * out))
            size = (
                lanes.total(left * out)
                if known is None
                else lanes.total(left * own * new) / known**2
            )
            change = change / lax.stop_gradient(jnp.where(value == 0, 1, size))
            # A root of 0 has slope 0, unless the change opens a closed route of infection.
            change = jnp.where(value == 0, second * lanes.total(barren * weights * new), change)
            return value + (change - lax.stop_gradient(change))

        pairs = jax.tree.map(lambda *both: jnp.stack(both), *found.pairs)
        return tuple(jax.vmap(along)(pairs, jnp.array([0.0, 1.0])))


def disease_free(
    system: System,
    structure: Structure,
    p: Sequence[Array],
    y0: Array,
    rules: Control,
    by_path: bool,
) -> Rest:
    """Where the uninfected states settle, once everyone ever infected is susceptible again."""
    homes = structure.homes
    start = lanes.stack(
        [sum((y0[i] for i, home in enumerate(homes) if home == j), 0.0) for j in range(len(y0))],
        y0.shape[1:],
    )
    if by_path and structure.free.members:
        return drift(system, structure.free, p, start, rules, held=True)[0]
    return settle(system, structure.free, p, start, rules)


@dataclass(frozen=True)
class Reproduction:
    """Columns: `numbers` as (kind, host); with `explain`, the disease-free state, F and V too."""

    system: System
    structure: Structure
    numbers: tuple[tuple[str, str], ...]
    explain: bool = False
    by_path: bool = False

    def __call__(self, inputs: Array, shared: tuple[Control, Array]) -> Answer:
        rules, lenient = shared
        p, y0 = split(self.system, inputs)
        rest = disease_free(self.system, self.structure, p, y0, rules, self.by_path)
        generations = Generations(self.system, self.structure, p, rest.y)
        found = [generations.number(*number) for number in self.numbers]
        value, twin, exists = (jnp.stack(column) for column in zip(*found, strict=True))

        # The centre of a cycle will do as a last resort, but not an empty population.
        members = list(self.structure.free.members)
        alive = ((rest.y > 0) | (y0 == 0))[members, :].all(0)
        shaky = (rest.code == Code.OSCILLATES) | (lenient & alive & (rest.code == Code.UNSTABLE))
        code = jnp.where(exists, jnp.where(shaky, Code.UNSTABLE_DISEASE_FREE, 0), Code.NO_TYPE)
        code = jnp.where(generations.sound, code, Code.ASSUMPTIONS)
        code = jnp.where(generations.imported, Code.IMPORTED, code)
        code = jnp.where((rest.code == 0) | shaky, code, Code.NO_DISEASE_FREE)
        code = jnp.where(rest.code == Code.NOT_FINITE, Code.NOT_FINITE, code)
        value = jnp.where(code <= Code.UNSTABLE_DISEASE_FREE, value, jnp.nan)
        if self.explain:
            parts = [x.reshape(-1, y0.shape[1]) for x in (rest.y, generations.f, generations.v)]
            return Answer(jnp.concatenate([value, *parts]), code[:1], rest.cost)
        return Answer(value, code, rest.cost, twin=twin)
