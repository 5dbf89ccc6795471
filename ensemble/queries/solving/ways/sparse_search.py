"""The equilibrium of a large system, by a search with sparse matrices that calls a kernel."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from ensemble import waiting
from ensemble.dynamics import retries
from ensemble.dynamics.at_state import AtState
from ensemble.dynamics.derivatives import Handed, numbered
from ensemble.dynamics.equilibrium import sparsity
from ensemble.engine.kernel import Arrays
from ensemble.engine.runner import Runner
from ensemble.expressions.array_nodes import size_of, spread
from ensemble.expressions.nodes import Node
from ensemble.model.equations import switches
from ensemble.model.equations.system import System
from ensemble.numerics.sparse import equilibrium, stability
from ensemble.numerics.sparse.equilibrium import Rested
from ensemble.numerics.sparse.linearised import RatesAndSlopes
from ensemble.queries.solving.request import Request
from ensemble.queries.solving.ways.at_state import at_state
from ensemble.queries.solving.ways.way import Begin, Way, put, shapes_of, without_values
from ensemble.status import Code

Call = Callable[[np.ndarray], Arrays]  # a kernel, from one row to its results


class SparseSearch:
    """`wanted` at the stable equilibrium. States that no rate reads stay as they start."""

    def __init__(
        self,
        system: System,
        wanted: Sequence[Node],
        *,
        request: Request,
        wrt: Sequence[int],
        data: Sequence[np.ndarray],
        by_path: Callable[[], Way],
    ) -> None:
        """`by_path` makes the way for draws whose whole path decides where they come to rest."""
        system = system.with_empty_groups.with_constants()
        self.columns = numbered(wanted=(size_of(wanted),))
        self.shapes = shapes_of(self.columns, len(wrt))
        self._states, self._directions = len(system.compartments), len(wrt)
        self._provisional = request.provisional
        self._paths = retries.rows_for(retries.SPARSE_EQUILIBRIUM, {}, strict=request.solver.strict)
        self._by_path = functools.cache(by_path)
        self._for_the_path = [Code.PATH_DECIDES]
        if any(switch.on_state for switch in switches.branches(system, system.rates)):
            self._for_the_path.append(Code.NO_EQUILIBRIUM)  # a state may be held on a threshold

        pattern = sparsity.of(system)
        lengths = [spread(delay.length, delay.shape) for delay in pattern.delays]
        compute = AtState(system, (*wanted, *lengths), pattern.probe)
        handed = Handed(states=self._states)
        self._values = at_state(compute, wrt=(), data=data, handed=handed)
        self._derivatives = at_state(
            replace(compute, probe=None), wrt=wrt, data=data, handed=handed
        )
        self._wanted, self._lengths = np.split(self._values.columns["wanted"], [size_of(wanted)])

        read = system.rows(system.reads(wanted) & set(system.states))
        self.reads_a_counter = bool(np.isin(read, pattern.counters).any())
        self._members = np.setdiff1d(np.arange(self._states), pattern.counters)
        sizes = [len(rows) for rows in system.spans.values()]
        self._arrays = np.repeat(np.arange(len(sizes)), sizes)[self._members]
        # The Jacobian has no row and no column for a counter.
        kept = ~np.isin(pattern.rows, pattern.counters)
        self._places = self._values.columns["slopes"][pattern.places[kept]]
        self._entries = tuple(
            x[kept] - np.searchsorted(pattern.counters, x[kept])
            for x in (pattern.rows, pattern.columns)
        )
        self._unknowns = len(self._members) + size_of(pattern.probe.lifted)

    def __call__(self, runner: Runner, rows: np.ndarray, begin: Begin | None = None) -> Arrays:
        """The arrays for one draw or more."""
        values = runner.one_by_one(self._values.attempts[0])
        derivatives = runner.one_by_one(self._derivatives.attempts[0])
        arrays = without_values(self.shapes, np.zeros(len(rows)))

        @np.errstate(all="ignore")
        def solve(draw: int) -> None:
            handed = begin.of(np.array(draw)) if begin else None
            y, rested, solved = self._at_rest(values, rows[draw], handed)
            arrays["code"][draw] = rested.code
            if rested.code == Code.OK:
                arrays["value"][draw] = solved[self._wanted]
                if self._directions:
                    gradient = self._gradient(derivatives, rows[draw], y, rested.at, handed)
                    arrays["gradient"][draw] = gradient

        runner.together(solve, range(len(rows)), threads=len(runner.hardware.workers))
        by_path = np.flatnonzero(np.isin(arrays["code"][:, 0], self._for_the_path))
        if len(by_path) and self._states <= retries.DENSEST:
            with waiting.doing("Solving some draws again, as their whole path decides"):
                again = self._by_path()(runner, rows[by_path], begin and begin.of(by_path))
            put(arrays, by_path, again)
        return arrays

    def _at_rest(
        self, kernel: Call, row: np.ndarray, begin: Begin | None
    ) -> tuple[np.ndarray, Rested, np.ndarray]:
        """One draw's whole state at the end of its search, that end, and the kernel's values."""
        columns, members = self._values.columns, self._members
        if begin:
            start = begin.value[: self._states]
        else:
            start = kernel(np.r_[row, np.ones(self._states)])["value"][columns["start"]]

        def whole(x: np.ndarray) -> np.ndarray:
            y = start.copy()
            y[members] = x
            return y

        @functools.lru_cache(2)
        def solved(x: bytes) -> np.ndarray:
            return kernel(np.r_[row, whole(np.frombuffer(x))])["value"]

        def linearise(x: np.ndarray) -> RatesAndSlopes:
            values = solved(x.tobytes())
            # An infinite slope, as of a root at 0, is left to the control of the steps.
            slopes = np.nan_to_num(values[self._places], posinf=0, neginf=0)
            matrix = sparse.csr_array((slopes, self._entries), shape=(self._unknowns,) * 2)
            matrix.eliminate_zeros()
            return RatesAndSlopes(rates=values[columns["rates"]][members], slopes=matrix)

        for number, path in enumerate(self._paths):
            rested = equilibrium.settle(linearise, start[members], self._arrays, path.control)
            values = solved(rested.x.tobytes())
            rested = rested._replace(code=self._judged(linearise, rested, values[self._lengths]))
            following = self._paths[number + 1 : number + 2]
            if not any(rested.code in retry.after for retry in following):
                break
        return whole(rested.x), rested, values

    def _judged(
        self, linearise: equilibrium.Linearise, rested: Rested, lengths: np.ndarray
    ) -> Code:
        """The search's code or, if it came to rest, what is wrong with the place."""
        if (lengths < 0).any():
            return Code.NEGATIVE_DELAY
        if rested.code != Code.OK or self._provisional:
            return rested.code
        if not equilibrium.is_isolated(linearise, rested, delayed=len(lengths)):
            return Code.PATH_DECIDES
        if stability.decays(rested.at, rested.scale, lengths):
            return Code.OK
        if len(lengths) and stability.decays(rested.at, rested.scale, lengths[:0]):
            return Code.OSCILLATES
        return Code.UNSTABLE

    def _gradient(
        self, kernel: Call, row: np.ndarray, y: np.ndarray, at: RatesAndSlopes, begin: Begin | None
    ) -> np.ndarray:
        """The derivatives of `wanted`, by the implicit function theorem."""
        columns, members = self._derivatives.columns, self._members

        def slopes(moves: np.ndarray) -> np.ndarray:
            """The kernel's derivatives, where the state moves so with each input."""
            return kernel(np.r_[row, y, moves.T.ravel()])["gradient"]

        at_fixed_state = slopes(np.zeros((self._states, self._directions)))
        moves = at_fixed_state[columns["start"]]
        if begin and begin.gradient is not None:
            moves = begin.gradient[: self._states].copy()
        push = at_fixed_state[columns["rates"]][members]
        moves[members] = equilibrium.response(at, push=push, start=moves[members])
        return np.asarray(slopes(moves)[self._wanted])
