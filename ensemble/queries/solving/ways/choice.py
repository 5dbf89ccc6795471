"""Which way suits a system: by its size, its delays and its start."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ensemble.dynamics import workloads
from ensemble.dynamics.derivatives import NOTHING_HANDED, Handed
from ensemble.dynamics.equilibrium import attempts as at_equilibrium
from ensemble.dynamics.equilibrium.attempts import Directions
from ensemble.dynamics.periodic import attempts as over_a_period
from ensemble.dynamics.periodic.kernel import PeriodicReproduction, StableCycle
from ensemble.dynamics.periodic.one_period import OnePeriod, parts_of_past
from ensemble.dynamics.retries import DENSEST, Attempt
from ensemble.dynamics.structure.analysis import Structure, analyse
from ensemble.expressions.array_nodes import size_of
from ensemble.expressions.nodes import Node
from ensemble.model.equations.before_start import before_start
from ensemble.model.equations.hidden_states import with_hidden
from ensemble.model.equations.system import System
from ensemble.model.model import Model
from ensemble.numerics.solvers import choice
from ensemble.queries.solving.request import Request
from ensemble.queries.solving.ways.by_iteration import ByIteration
from ensemble.queries.solving.ways.from_start import FromStart
from ensemble.queries.solving.ways.way import ByKernels, Way

_LARGEST_DENSE = 250  # rows of a matrix, beyond which a search without one is the quicker
_MOST_SPARSE = 256  # derivatives, beyond which the dense matrices' adjoint is the quicker
_ROWS_FOR_A_DELAY = 16  # that a delayed quantity adds to a matrix, to judge stability


def structure_of(model: Model, system: System | None = None) -> Structure:
    """The model's conserved totals, counters and routes of infection, as `system` varies it."""
    return _structure(model, model.system, by_draw=system.by_draw if system else ())


def _structure(model: Model, system: System, by_draw: Sequence[str]) -> Structure:
    arrays = model.quantities.arrays()
    baseline = tuple(
        arrays[name].content if name in arrays else model.quantities[name].value
        for name in system.parameters
    )
    varied = tuple(name for name in system.parameters if name in by_draw)
    start = np.concatenate([model.array(x).ravel() for x in system.states], dtype=float)
    return analyse(replace(system, by_draw=varied), baseline, start.tobytes())


def is_sparse(system: System) -> bool:
    """Whether the system's equilibrium is sought with sparse matrices."""
    if len(system.compartments) + _ROWS_FOR_A_DELAY * size_of(system.delays) <= _LARGEST_DENSE:
        return False
    from ensemble.dynamics.equilibrium import sparsity  # a small model need not wait for SciPy's

    return sparsity.can_be_read(system)


class Ways:
    """Makes the ways of one request, each with derivatives to the inputs at `wrt`."""

    def __init__(
        self, model: Model, request: Request, *, wrt: Sequence[int], data: Sequence[np.ndarray]
    ) -> None:
        self.model, self.request, self.wrt, self.data = model, request, wrt, data
        self.settings = request.solver

    def from_start(
        self, system: System, then: Callable[[Handed], Way], with_past: bool = False
    ) -> Way:
        """The way that `then` makes, begun at any start of a system that has its hidden states."""
        if system.start is None:
            return then(NOTHING_HANDED)
        before = before_start(system)
        if before.period:
            start = self.to_cycle(before, wanted=(), handed=NOTHING_HANDED)
        else:
            wanted = (*before.vector, *before.delayed)
            start = self.to_rest(before, wanted, handed=NOTHING_HANDED, is_a_start=True)
        states = len(before.compartments)
        handed = Handed(states, past=start.shapes["value"][0] - states if with_past else 0)
        data = hashlib.sha256(b"".join(array.tobytes() for array in self.data)).digest()
        settings = replace(self.settings, solver=repr(self.settings.solver))
        identity = settings, self.request.provisional, tuple(self.wrt), data
        return FromStart(start, then(handed), before=before, handed=sum(handed), identity=identity)

    def to_rest(
        self, system: System, wanted: Sequence[Node], *, handed: Handed, is_a_start: bool = False
    ) -> Way:
        """The way to `wanted` at the stable equilibrium."""

        def by_matrices() -> Way:
            return self.by_matrices(system, wanted, handed=handed, is_a_start=is_a_start)

        settled, at_rest = with_hidden(system, wanted, settled=True)
        wants_adjoint = len(self.wrt) > _MOST_SPARSE and len(system.compartments) <= DENSEST
        if wants_adjoint or not is_sparse(settled):
            return by_matrices()
        from ensemble.queries.solving.ways.sparse_search import SparseSearch

        search = SparseSearch(
            settled,
            at_rest,
            request=self.request,
            wrt=self.wrt,
            data=self.data,
            by_path=by_matrices,
        )
        # Only the whole path shows what a counter comes to.
        return by_matrices() if search.reads_a_counter and not is_a_start else search

    def by_matrices(
        self,
        system: System,
        wanted: Sequence[Node],
        *,
        handed: Handed = NOTHING_HANDED,
        rough: bool = False,
        is_a_start: bool = False,
    ) -> Way:
        """The same with dense matrices, within a kernel."""
        structure = structure_of(self.model, system)
        if is_a_start:
            plain = replace(system, derived=self.model.system.derived, optional=())
            structure = _structure(self.model, plain, by_draw=system.by_draw)
        directions = self.leading_inputs(system)
        if handed.states:  # it is handed the derivatives to just these inputs
            directions = Directions(len(self.wrt), needed=bool(self.wrt))
        attempts = at_equilibrium.attempts(
            system,
            structure,
            wanted,
            directions=directions,
            strict=self.settings.strict,
            rough=rough,
            holds_counters=is_a_start,
        )
        if handed.states:
            return self.through_the_loop(attempts, handed=handed)
        return ByKernels(attempts, wrt=self.wrt, data=self.data)

    def to_cycle(self, system: System, wanted: Sequence[Node], *, handed: Handed) -> Way:
        """The way to the statistics of `wanted` over the stable cycle; with none, to its state."""
        system = system.with_constants()
        solver = workloads.suited(choice.choose(self.settings.solver, self.settings.rtol), system)
        has_counts = not set(system.parameters).issuperset(system.hidden)
        if system.delays or has_counts or len(system.compartments) > _LARGEST_DENSE:
            parts = parts_of_past(system, strict=self.settings.strict)
            period = OnePeriod(system, solver, tuple(wanted), parts=parts, differentiates=False)
            return ByIteration(period, settings=self.settings, wrt=self.wrt, data=self.data)
        cycle = StableCycle(system, solver, tuple(wanted), differentiates=bool(self.wrt))
        return self.by_shooting(cycle, handed=handed)

    def by_shooting(
        self, compute: StableCycle | PeriodicReproduction, handed: Handed = NOTHING_HANDED
    ) -> Way:
        """The way by a kernel that seeks a cycle itself."""
        attempts = over_a_period.attempts(compute, self.settings, directions=len(self.wrt))
        return self.through_the_loop(attempts, handed=handed)

    def through_the_loop(
        self, attempts: Sequence[Attempt], *, handed: Handed, also: Sequence[str] = ()
    ) -> Way:
        """Through a solver's loop each derivative costs a run, so only those asked for go."""
        if self.wrt:
            chosen = np.array(self.wrt)
            attempts = [x._replace(shared=x.shared._replace(chosen=chosen)) for x in attempts]
        return ByKernels(attempts, wrt=self.wrt, data=self.data, handed=handed, also=also)

    def leading_inputs(self, system: System) -> Directions:
        """Round a loop derivatives are cheap. Whole blocks are taken, so that few kernels serve."""
        if not self.wrt and not self.request.outputs:  # nobody will ask for them later
            return Directions(0, needed=False)
        blocks = [len(system.parameters), len(system.states)]
        blocks += map(system.strata.size, system.by_draw)
        last = max(self.wrt, default=0)
        inputs = next(int(end) for end in np.cumsum(blocks) if end > last)
        return Directions(inputs, needed=bool(self.wrt))
