"""What varies in a study: distributions, the constraints among them, and their groups."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ensemble.arrays import Columns
from ensemble.errors import InputError, shorten
from ensemble.expressions.array_nodes import Pick
from ensemble.expressions.evaluation import Scope, read_expression
from ensemble.expressions.nodes import Comparison, Logic, Name, Node, Not, has_delay, names_in, walk
from ensemble.model.building.indexing import Binder
from ensemble.model.equations.strata import base
from ensemble.model.layout.parameters import Distribution
from ensemble.model.model import Model
from ensemble.sensitivity import distributions
from ensemble.sensitivity.copula import Copula

MAX_VARIED = 10_000
_RAREST = 1e-3  # the least share of draws that must meet a set of constraints
_BATCH = 2**16  # draws that are tried against them at a time


@dataclass(frozen=True)
class Tie:
    """Constraints that share parameters, and so are met together."""

    members: tuple[int, ...]
    constraints: tuple[tuple[str, Node], ...]


class GivenDraws(NamedTuple):
    """Draws that are not made from the ranges: a user's table, a posterior, or calibrated ones."""

    source: str  # the key of the experiment that brings them
    columns: Columns
    codes: np.ndarray | None = None  # [draw]: why one has no values, or 0
    adjusted: tuple[str, ...] = ()  # the parameters that follow from the others


class Space:
    """Designs are laid out in the unit cube, and `values` maps them to parameters."""

    def __init__(
        self,
        model: Model,
        constraints: Sequence[str] = (),
        groups: Mapping[str, Sequence[str]] | None = None,
        elements: Collection[str] = (),
        correlations: Mapping[str, float] | None = None,
        given: GivenDraws | None = None,
    ) -> None:
        """An uncertain array is one factor, unless its elements are among `elements`.

        A parameter that is `given` has the span of its draws in place of its range.
        """
        self.model = model
        self.given = given
        self.distributions: dict[str, Distribution] = model.quantities.uncertain()
        if given:
            for name, x in given.columns.items():
                low, high = np.fmin.reduce(x), np.fmax.reduce(x)
                if low < high or name in self.distributions:
                    self.distributions[name] = Distribution("uniform", {"low": low, "high": high})
        self.names = list(self.distributions)
        if len(self.names) > MAX_VARIED:
            raise InputError(
                f"{len(self.names):,} numbers have a range, and the limit is {MAX_VARIED:,}. Scale "
                'a large array as one instead: [joint] with k = { scales = "C", percent = 20 }.'
            )
        self.factors = self._factors(set(elements))
        self.constraints = [(text, self._constraint(text)) for text in constraints]
        self.ties = self._ties()
        self.groups = self._groups(groups or {})
        self.has_groups = bool(groups)
        self.copula = Copula(correlations or {}, self.names, model.known)
        tied = {i for tie in self.ties for i in tie.members}
        for i in self.copula.members:
            if i in tied:
                raise InputError(
                    f"{self.names[i]} is in `correlations` and in `constraints`. Keep it in one."
                )

    @property
    def dependence(self) -> str:
        """The key of the experiment that makes the draws dependent, if any does."""
        if self.given:
            return self.given.source
        return "`correlations`" if self.copula.members else ""

    def _factors(self, apart: set[str]) -> dict[str, list[int]]:
        """What the methods give an index to, each with its places among `names`."""
        arrays = self.model.quantities.arrays()
        counts = Counter(map(base, self.names))
        whole = {n for n, q in arrays.items() if counts[n] >= np.count_nonzero(q.values)}
        factors: dict[str, list[int]] = {}
        for i, name in enumerate(self.names):
            together = base(name) in whole and name not in apart
            factors.setdefault(base(name) if together else name, []).append(i)
        return factors

    def summed(self, x: np.ndarray) -> np.ndarray:
        """The sum over each factor's members, along the last axis."""
        return np.stack([x[..., members].sum(-1) for members in self.factors.values()], axis=-1)

    def values(self, unit: np.ndarray) -> Columns:
        """The parameters' values at points [draw, parameter] of the unit cube."""
        return self._values(unit, range(len(self.names)))

    def _values(self, unit: np.ndarray, members: Sequence[int]) -> Columns:
        names = [self.names[i] for i in members]
        return {
            name: distributions.quantile(self.distributions[name], unit[:, k])
            for k, name in enumerate(names)
        }

    def meets(self, columns: Columns, count: int, tie: Tie | None = None) -> np.ndarray:
        """Which draws meet every constraint, or those of `tie`."""
        scope = Scope(self.model.resolved(columns, count))
        constraints = tie.constraints if tie else self.constraints
        met = np.ones(count, bool)
        with np.errstate(all="ignore"):
            for _, node in constraints:
                met &= scope.value(node) == 1
        return met

    def margins(self, columns: Columns, count: int) -> np.ndarray:
        """By what share of its sides each constraint is met, as [draw, constraint]."""
        scope = Scope(self.model.resolved(columns, count))

        def margin(node: Node) -> np.ndarray:
            if isinstance(node, Logic):
                each = np.array(list(map(margin, node.conditions)))
                return np.asarray(each.min(0) if node.operator == "and" else each.max(0))
            if isinstance(node, Not):
                return -margin(node.condition)
            if not isinstance(node, Comparison) or node.operator == "!=":
                return np.where(scope.value(node), 1.0, -np.ones(count))
            a, b = (np.broadcast_to(scope.value(x), count) for x in (node.left, node.right))
            gap = a - b if ">" in node.operator else b - a
            return np.asarray(gap / (np.abs(a) + np.abs(b) + 1e-300))

        with np.errstate(all="ignore"):
            return np.nan_to_num(np.array([margin(x) for _, x in self.constraints]).T, nan=-1)

    def allows(self, tie: Tie, unit: np.ndarray) -> np.ndarray:
        """Which of the points [draw, member of the tie] meet its constraints."""
        return self.meets(self._values(unit, tie.members), len(unit), tie)

    def constrained(self, unit: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """`unit`, correlated, and with tied parameters redrawn until they are allowed."""
        self.copula.joined(unit)
        for tie in self.ties:
            members = list(tie.members)
            pending = np.flatnonzero(~self.allows(tie, unit[:, members]))
            while len(pending):
                fresh = rng.random((_BATCH, len(members)))
                fresh = fresh[self.allows(tie, fresh)]
                if len(fresh) < _RAREST * _BATCH:
                    texts = shorten(" and ".join(text for text, _ in tie.constraints))
                    raise InputError(
                        f"Fewer than {_RAREST:.1%} of draws meet {texts}. Check the constraints, "
                        "or narrow the ranges to where they hold."
                    )
                unit[pending[: len(fresh), None], members] = fresh[: len(pending)]
                pending = pending[len(fresh) :]
        return unit

    def _constraint(self, text: str) -> Node:
        node = read_expression(text)
        signs = {x.operator for x in walk(node) if isinstance(x, Comparison)}
        ordering = isinstance(node, Comparison) and node.operator != "!="
        if not (ordering or isinstance(node, Logic | Not)) or "==" in signs or has_delay(node):
            raise InputError(
                f'The constraint "{shorten(text)}" must be an inequality, as in a <= b.'
            )
        known = {*self.model.quantities, "pi"}
        node = Binder(self.model.system.strata, known).bind(node, {})
        for name in names_in(node):
            if name != "pi":
                self.model.known(name)
        return node

    def _ties(self) -> list[Tie]:
        ties: list[Tie] = []
        for constraint in self.constraints:
            text, node = constraint
            members = self._varied_in(node)
            if not members:
                if not self.meets({}, count=1, tie=Tie(members=(), constraints=(constraint,)))[0]:
                    raise InputError(f'The fixed values break the constraint "{text}".')
                continue
            linked = [tie for tie in ties if members & set(tie.members)]
            members = members.union(*(tie.members for tie in linked))
            together = tuple(c for tie in linked for c in tie.constraints) + (constraint,)
            ties = [t for t in ties if t not in linked] + [Tie(tuple(sorted(members)), together)]
        # Draws that are given have met theirs already.
        given = self.given.columns if self.given else {}
        return [tie for tie in ties if any(self.names[i] not in given for i in tie.members)]

    def _varied_in(self, node: Node) -> set[int]:
        strata = self.model.system.strata
        reads = [x for x in walk(node) if isinstance(x, Pick) and isinstance(x.array, Name)]
        used = set(names_in(node)) - {x.array.name for x in reads if isinstance(x.array, Name)}
        for x in reads:
            assert isinstance(x.array, Name)
            chosen = tuple(k if isinstance(k, int) else slice(None) for k in x.picks)
            used.update(np.ravel(np.reshape(strata.elements(x.array.name), x.array.shape)[chosen]))
        for name, source in reversed(self.model.system.pinned(self.names).derived):
            if name in map(base, used):
                read = set(names_in(source))
                used |= read | {j for j, scaled in self.model.joint.items() if read & set(scaled)}
        return {i for i, name in enumerate(self.names) if used & {name, base(name)}}

    def _groups(self, given: Mapping[str, Sequence[str]]) -> dict[str, list[int]]:
        """The factors of a variance decomposition, in the order of their first members."""
        factor_of = {self.names[i]: name for name, places in self.factors.items() for i in places}
        label: dict[str, str] = {}
        for group, members in given.items():
            if group in self.factors and group not in members:
                raise InputError(f"The group '{group}' has a parameter's name. Choose another.")
            for name in map(self.model.known, members):
                if name in factor_of and name not in self.factors:
                    raise InputError(
                        f"To put {name} in a group, list {base(name)} under `elements`."
                    )
                factors = [x for x in self.factors if name in (x, base(x))]
                if not factors:
                    raise InputError(f"{name} is in the group '{group}', but has no range.")
                if any(label.setdefault(x, group) != group for x in factors):
                    raise InputError(f"{name} is in two groups. Keep it in one.")
        if not self.given:  # a given sample is never redrawn
            for tie in self.ties:
                names = list(dict.fromkeys(factor_of[self.names[i]] for i in tie.members))
                if len({label.get(name) for name in names}) > 1:
                    raise InputError(f"Constraints tie {', '.join(names)}: put them in one group.")
                label |= {name: label.get(name, "+".join(names)) for name in names}
        groups: dict[str, list[int]] = {}
        for name, places in self.factors.items():
            groups.setdefault(label.get(name, name), []).extend(places)
        return groups
