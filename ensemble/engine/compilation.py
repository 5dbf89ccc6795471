"""A kernel as an executable for chunks of a fixed size: plain, or optimised and checked by that."""

import math
import threading
import time
from collections import OrderedDict
from typing import Literal

import jax
import numpy as np

from ensemble import _settings, waiting
from ensemble.engine import background, programs
from ensemble.engine.builds import Build, cause
from ensemble.engine.devices import Hardware
from ensemble.engine.kernel import Arrays, Compilable, flat, layout
from ensemble.engine.programs import Program
from ensemble.engine.source import Source

Arguments = tuple[np.ndarray, np.int64, object]
Name = Literal["optimised", "plain", "brief"]  # the last is plain too, and for little work
_KEPT = 64  # executables, in memory
_FEW = 512  # draws, which is more than a trial, a self-check or a threshold's grid takes
_SMALL = 2**18  # numbers in a group of lanes; more are slow without vector instructions
_ENOUGH = 4  # draws with a value on which optimised code must agree, before its trial ends


class Executable:
    """A kernel for chunks of `groups` times `lanes` draws, compiled plainly for each device."""

    def __init__(
        self,
        kernel: Compilable,
        shape: tuple[int, int],
        name: Name,
        sources: dict[jax.Device, Source],
    ) -> None:
        """`shape` is the groups and the lanes. Those of one kernel share their `sources`."""
        self.kernel = kernel
        self.name = name
        self.groups, self.lanes = shape
        self.size = self.groups * self.lanes
        self._sources = sources
        self._compiled: dict[jax.Device, Program] = {}
        self._lock = threading.Lock()
        self._pace = math.inf  # seconds for a group of lanes

    @property
    def build(self) -> Build:
        """How it was compiled, once it has been called."""
        return next(iter(self._compiled.values())).build

    def seconds(self, count: int) -> float:
        """How long this many draws would take, at the pace of the last call."""
        return self._pace * -(-count // self.lanes)

    def __call__(self, rows: np.ndarray, shared: object, device: jax.Device) -> Arrays:
        """Results for up to `size` rows, with the draws along the first axis."""
        padded = rows[np.minimum(np.arange(self.size), len(rows) - 1)]
        groups = padded.reshape(self.groups, self.lanes, -1).swapaxes(1, 2).copy()
        arguments = groups, np.int64(-(-len(rows) // self.lanes)), shared
        program = self._program(device, arguments)
        try:
            results = self._run(program, arguments)
        except Exception:
            if program.packed is None:
                raise
            results = self._run(self._program(device, arguments, broken=program), arguments)
        return {key: x.reshape(self.size, *x.shape[2:])[: len(rows)] for key, x in results.items()}

    def compile_ahead(self, inputs: int, shared: object, device: jax.Device) -> None:
        """Have the code ready for rows of so many inputs, which are not known yet."""
        self._program(device, (np.ones((self.groups, inputs, self.lanes)), np.int64(1), shared))

    def all_of(self, rows: np.ndarray, shared: object, device: jax.Device) -> Arrays:
        """Results for any number of rows, on this thread."""
        starts = range(0, len(rows), self.size)
        parts = [self(rows[at : at + self.size], shared, device) for at in starts]
        return {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}

    def _run(self, program: Program, arguments: Arguments) -> Arrays:
        with _settings.own_jax():
            start = time.perf_counter()
            results = {key: np.asarray(x) for key, x in program.code(flat(arguments)).items()}
        self._pace = (time.perf_counter() - start) / arguments[1]
        return results

    def _program(
        self, device: jax.Device, arguments: Arguments, broken: Program | None = None
    ) -> Program:
        """The code for this device. Saved code that is `broken` is dropped and compiled again."""
        with self._lock:
            if self._compiled.get(device) is broken:
                with _settings.own_jax():
                    self._compiled[device] = self._obtain(device, arguments, afresh=bool(broken))
            return self._compiled[device]

    def _obtain(self, device: jax.Device, arguments: Arguments, afresh: bool) -> Program:
        source = self._sources.setdefault(device, Source(self.kernel, device, arguments))
        with waiting.doing(f"Loading the code for {self.kernel.label}"):
            entry = source.entry(self.name)
            if entry and afresh:
                entry.drop()
            elif entry:
                saved = programs.load(source, entry)
                if saved:
                    return saved
        with waiting.doing(f"Compiling {self.kernel.label}, which is done once for a model"):
            return self._compile(source, arguments)

    def _compile(self, source: Source, arguments: Arguments) -> Program:
        program = programs.plain(source, brief=self.name == "brief")
        if entry := source.entry(self.name):
            programs.save(program, entry)
        return program


class Optimised(Executable):
    """The same kernel, made quick on a CPU. Its results stand only once `confirms` says so."""

    def __init__(self, kernel: Compilable, shape: tuple[int, int], brief: bool) -> None:
        """It is `brief` if a few draws are little work."""
        super().__init__(kernel, shape, name="optimised", sources={})
        self.plain = self._for_few = Executable(kernel, shape, "plain", self._sources)
        if brief:
            compact = kernel.compact()
            sources = self._sources if compact is kernel else {}
            self._for_few = Executable(compact, shape, "brief", sources)
        self.rejected = ""  # why it has been given up
        self.trial_size = max(self.lanes, _ENOUGH)
        self._trial = threading.Lock()

    def plain_for(self, draws: int, *, often: bool) -> Executable:
        """The plain code that is done soonest with this many draws, compiling included."""
        return self._for_few if draws <= _FEW and not often else self.plain

    def __call__(self, rows: np.ndarray, shared: object, device: jax.Device) -> Arrays:
        """Results for up to `size` rows. Once it is rejected, they are the plain ones."""
        if not self.rejected:
            try:
                return super().__call__(rows, shared, device)
            except jax.errors.JaxRuntimeError as error:
                self.rejected = f"it failed ({cause(error)})"
        return self.plain(rows, shared, device)

    def _compile(self, source: Source, arguments: Arguments) -> Program:
        # The trial needs the plain code, so compile it alongside. Any error recurs in the trial.
        background.begin(lambda: self._for_few._program(source.device, arguments))
        return programs.optimised(source)

    def confirms(
        self, rows: np.ndarray, values: np.ndarray, shared: object, device: jax.Device
    ) -> bool:
        """Whether the `values` that it gave these rows may stand.

        Until it has agreed with the plain code on enough draws, some of these are tried on both.
        """
        with self._trial:
            if not self.rejected and self._compiled[device].agreed < _ENOUGH:
                with waiting.doing(f"Checking the optimised code for {self.kernel.label}"):
                    self._try(rows[_sample(values, self.trial_size)], shared, device)
            return not self.rejected

    def _try(self, rows: np.ndarray, shared: object, device: jax.Device) -> None:
        for settings in self.kernel.trials(shared):
            difference, valued = self._compare(rows, settings, device)
            if not difference:
                break
        if not valued and settings is not shared:  # the draws may solve only as they were asked
            difference, valued = self._compare(rows, shared, device)
        self.rejected = self.rejected or difference
        with _settings.own_jax():
            program = self._compiled[device]
            entry = self._sources[device].entry(self.name)
            if self.rejected:
                if entry:
                    entry.drop()
                return
            program.agreed += valued
            # Code that has only failed draws as the plain code does is saved still on trial.
            if entry and (valued or not entry.path.exists()):
                programs.save(program, entry)

    def _compare(self, rows: np.ndarray, shared: object, device: jax.Device) -> tuple[str, int]:
        """How it differs from the plain code on these rows, and how many it gave a value."""
        # The rows are repeated until they fill every lane and begin a second group.
        order = np.arange(max(len(rows), self.lanes + 1)) % len(rows)
        optimised = self.all_of(rows[order], shared, device)

        def plainly(factor: float, shared: object) -> Arrays:
            results = self._for_few.all_of(factor * rows, shared, device)
            return {key: x[order] for key, x in results.items()}

        difference = self.kernel.disagreement(optimised, rows[order], shared, plainly)
        return difference, int(np.isfinite(optimised["value"][: len(rows)]).any(1).sum())


def _sample(values: np.ndarray, size: int) -> np.ndarray:
    """The places of `size` draws from end to end. All but one have a value, if enough do."""
    valued = np.isfinite(values).any(1)
    having, lacking = np.flatnonzero(valued), np.flatnonzero(~valued)

    def spread(places: np.ndarray, count: int) -> np.ndarray:
        return places[np.linspace(0, len(places) - 1, min(count, len(places))).astype(int)]

    chosen = spread(having, size - min(len(lacking), 1))
    return np.concatenate([chosen, spread(lacking, size - len(chosen))])


_executables: OrderedDict[object, Optimised] = OrderedDict()
_guard = threading.Lock()


def executable(
    kernel: Compilable, shared: object, hardware: Hardware, results: int, fallback: bool
) -> Optimised:
    """The kernel's optimised executable, which holds its plain ones. The latest are kept."""
    shape = layout(kernel, hardware, results)
    # A fallback gets the hard draws, on which even a few take long.
    is_light = kernel.workload.footprint * shape[1] <= _SMALL and not kernel.workload.takes_long
    brief = is_light and not fallback and not hardware.wide
    key = kernel, shape, brief, tuple(np.shape(x) for x in jax.tree.leaves(shared))
    with _guard:
        if key not in _executables:
            _executables[key] = Optimised(kernel, shape, brief)
        optimised = _executables[key]
        _executables.move_to_end(key)
        if len(_executables) > _KEPT:
            _executables.popitem(last=False)
    return optimised
