"""A kernel over any number of draws, on every core, with further attempts for those that fail."""

import contextlib
import contextvars
import queue
import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Literal, TypeVar

import jax
import numpy as np

from ensemble import waiting
from ensemble.engine import builds, cost_ordering
from ensemble.engine.compilation import Executable, Optimised, executable
from ensemble.engine.devices import Hardware
from ensemble.engine.kernel import Arrays, Try

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")
# When kernels are optimised. A search solves few draws at a time, but does so thousands of times.
# "the first kernel" is optimised for any count, and those that it falls back on for many draws.
Optimising = Literal["never", "for many draws", "the first kernel", "always"]
Shapes = dict[str, tuple[int, ...]]  # of the arrays that are wanted, for one draw
_PILOT = 256  # draws, from which the cost of the others is predicted
_LEAST_RESULTS = 512  # that a chunk is laid out for, so that few layouts need compiling
_ALONE = 2**20  # so many results that a chunk is laid out for one draw
_BRIEF = 3e-3  # seconds of work that are not worth sharing out
_SORTED = 2**16  # draws ordered at a time


class Runner:
    """One request's way to the hardware. Once any part of it raises, the rest stop too."""

    def __init__(
        self,
        hardware: Hardware,
        optimising: Optimising,
        repeated: bool = False,
        *,
        often: bool = False,
    ) -> None:
        """A request is `repeated` if its kernels have been compiled already.

        If they are to run `often`, their plain code is made quick even for a few draws.
        """
        self.often = often
        self.hardware, self.optimising, self.repeated = hardware, optimising, repeated
        self._stopped = threading.Event()
        self._idle: queue.SimpleQueue[jax.Device] = queue.SimpleQueue()
        for device in hardware.workers:
            self._idle.put(device)

    def together(
        self, work: Callable[[Item], Outcome], items: Iterable[Item], threads: int
    ) -> list[Outcome]:
        """The outcome of `work` on each item, in order, from this many threads."""
        # A thread costs more than a small solve, but lets Ctrl-C through while a kernel compiles.
        if len(items := list(items)) == 1 and self.repeated:
            return [work(items[0])]
        pool, context = ThreadPoolExecutor(threads), contextvars.copy_context()
        try:
            return list(pool.map(lambda item: context.copy().run(work, item), items))
        except BaseException:
            self._stopped.set()
            raise
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    def attempt(self, attempts: Sequence[Try], rows: np.ndarray, shapes: Shapes) -> Arrays:
        """The arrays named in `shapes`, and `code`, each as [draw, column or 1, ...].

        Each attempt after the first takes the draws that have one of its codes.
        """
        first, *retries = attempts
        results = self._map(first, rows, shapes, fallback=False)
        if not results["code"].any():
            return results
        for retry in retries:
            pending = np.isin(results["code"], list(retry.after))
            again = np.flatnonzero(pending.any(1))
            if not len(again):
                continue
            with waiting.doing(f"Solving some draws again, as {retry.why}"):
                newer = self._map(retry, rows[again], shapes, fallback=retry.kernel != first.kernel)
            for key, new in newer.items():
                mask = pending[again].reshape(len(again), -1, *[1] * (new.ndim - 2))
                results[key][again] = np.where(mask, new, results[key][again])
        return results

    def compile_ahead(self, attempt: Try, rows: tuple[int, int], shapes: Shapes) -> None:
        """Have the code ready that a first attempt will need, for rows of this shape."""
        draws, inputs = rows
        fast = self._executable(attempt, shapes, fallback=False)
        code: Executable = fast
        if self._why_plain(fast, draws, fallback=False) or fast.rejected:
            code = fast.plain_for(draws, often=self.often)
        # Any error recurs when the code is called, where it is dealt with.
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            code.compile_ahead(inputs, attempt.shared, self.hardware.devices[0])

    def _executable(self, attempt: Try, shapes: Shapes, *, fallback: bool) -> Optimised:
        # The layout must not depend on whether cheap derivatives are kept, or it would recompile.
        size = max(sum(int(np.prod(shape)) for shape in shapes.values()), _LEAST_RESULTS)
        return executable(attempt.kernel, attempt.shared, self.hardware, size, fallback=fallback)

    def one_by_one(self, attempt: Try) -> Callable[[np.ndarray], Arrays]:
        """The plain kernel as a function of one draw, for a search that calls it many times."""
        shared = attempt.shared
        both = executable(attempt.kernel, shared, self.hardware, results=_ALONE, fallback=True)

        def solve(row: np.ndarray) -> Arrays:
            if self._stopped.is_set():
                raise InterruptedError
            results = self._on_device(both.plain, row[None], shared)
            builds.record(both.plain.build._replace(reason="a search calls it for one draw"))
            return {key: x[0] for key, x in results.items()}

        return solve

    def _map(self, attempt: Try, rows: np.ndarray, shapes: Shapes, *, fallback: bool) -> Arrays:
        """The kernel's results: the optimised ones if they may stand, and else the plain ones."""
        shared = attempt.shared
        fast = self._executable(attempt, shapes, fallback=fallback)
        reason = self._why_plain(fast, len(rows), fallback)
        if not reason and not fast.rejected:
            results = self._sweep(fast, shared, rows, shapes)
            if fast.confirms(rows, results["value"], shared, self.hardware.devices[0]):
                builds.record(fast.build)
                return results
        plain = fast.plain_for(len(rows), often=self.often)
        results = self._sweep(plain, shared, rows, shapes)
        rejected = "" if reason else fast.rejected
        builds.record(plain.build._replace(reason=reason, rejected=rejected))
        return results

    def _why_plain(self, fast: Optimised, draws: int, fallback: bool) -> str:
        """Why these draws are not for the optimised code, or "" if they are."""
        if self.optimising == "never":
            return "it was asked for, or is a check"
        if self.hardware.wide:
            return "our optimising is for a CPU"
        if self.optimising == "always" or (self.optimising == "the first kernel" and not fallback):
            return ""
        if draws <= fast.trial_size:
            return "it has few draws"  # no more than a trial would solve plainly anyway
        return ""

    def _sweep(
        self,
        solve: Executable,
        shared: object,
        rows: np.ndarray,
        shapes: Shapes,
    ) -> Arrays:
        results = {key: np.empty((len(rows), *shape)) for key, shape in shapes.items()}
        costs, codes = np.empty(len(rows)), []

        def work(chosen: np.ndarray) -> None:
            if self._stopped.is_set():
                raise InterruptedError
            chunk = self._on_device(solve, rows[chosen], shared)
            for key, array in results.items():
                array[chosen] = chunk[key]
            costs[chosen] = chunk["cost"]
            codes.append((chosen, chunk["code"].copy()))

        def run(order: np.ndarray) -> None:
            # Short of a full chunk for each thread, share out what there is.
            threads = 1 if solve.seconds(len(order)) < _BRIEF else len(self.hardware.workers)
            groups = -(-len(order) // (solve.lanes * threads))
            step = min(solve.size, groups * solve.lanes)
            self.together(work, np.split(order, range(step, len(order), step)), threads)

        pilot = np.arange(len(rows))
        if len(rows) < 2 * _PILOT or solve.lanes == 1 or len(rows) <= solve.lanes:
            run(pilot)
        else:
            pilot = np.random.default_rng(0).choice(len(rows), _PILOT, replace=False)
            run(pilot)
            rest = np.delete(np.arange(len(rows)), pilot)
            for part in np.array_split(rest, -(-len(rest) // max(_SORTED, 4 * solve.size))):
                run(part[cost_ordering.by_cost(rows[pilot], costs[pilot], rows[part])])
        results["code"] = np.empty((len(rows), codes[0][1].shape[1]), np.int8)
        for chosen, code in codes:
            results["code"][chosen] = code
        return results

    def _on_device(self, solve: Executable, rows: np.ndarray, shared: object) -> Arrays:
        if not self.hardware.wide:
            return solve(rows, shared, self.hardware.devices[0])
        device = self._idle.get()
        try:
            return solve(rows, shared, device)
        finally:
            self._idle.put(device)
