"""A study as jobs: lists of draws, each with what is to be computed for them."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ensemble.arrays import Columns
from ensemble.errors import InputError, notify, require
from ensemble.model.equations.strata import base
from ensemble.model.layout.schema import Control
from ensemble.model.model import Model
from ensemble.model.outputs import parse_outputs
from ensemble.model.outputs.solution import Solution
from ensemble.model.values import inputs
from ensemble.queries.experiment_keys import Experiment
from ensemble.queries.solving.request import Request, Solver
from ensemble.sensitivity.method import Method, Sampling
from ensemble.sensitivity.methods import METHODS
from ensemble.sensitivity.parameter_space import GivenDraws, Space
from ensemble.sensitivity.sampling import Design, plain_design
from ensemble.study import scenarios, sweep
from ensemble.study.analyses import contacts

MAX_WIDTH = 200_000  # columns of a chunk


@dataclass(frozen=True)
class Job:
    """A list of draws, and what is to be computed for each."""

    name: str
    request: Request
    count: int
    columns: Callable[[np.ndarray], Columns]  # the inputs of some rows
    wrt: tuple[str, ...] = ()
    codes: np.ndarray | None = None  # [row]: why it meets no target, or 0

    def marked(self, rows: np.ndarray, found: Solution) -> Solution:
        """The solution of these rows, in which one that meets no target has no value."""
        if self.codes is None:
            return found
        codes = self.codes[rows, None]
        return found._replace(code=np.where(codes, codes, found.code)).transformed(())

    @property
    def width(self) -> int:
        """The numbers that each draw gives, derivatives included."""
        return len(self.request.columns) * (1 + len(self.wrt))


class Task(NamedTuple):
    """One chunk of one job."""

    job: Job
    number: int
    rows: np.ndarray


def _given(model: Model, e: Experiment) -> GivenDraws | None:
    """The draws that the experiment brings, with stand-ins for those that it is yet to find."""
    columns: Columns = {}
    if isinstance(e.draws, dict):
        columns = {
            k: np.array([np.nan if x == "" else x for x in own]) for k, own in e.draws.items()
        }
    for target in (e.targets or {}).values():
        low, high = target.between or (0, 1)
        columns[target.adjust] = np.linspace(low, high, e.samples)
    source = "[fit]" if e.fit else "[targets]" if e.targets else "`draws`"
    return GivenDraws(source=source, columns=columns) if columns or e.fit else None


class Plan:
    """A study's jobs. Making one refuses whatever can be seen to be wrong without JAX."""

    def __init__(
        self,
        model: Model,
        experiment: Experiment,
        device: str = "auto",
        given: GivenDraws | None = None,
        doublings: int = 0,
    ) -> None:
        """`given` are the draws that a fit or targets gave. Until then, the ranges stand in."""
        self.model, self.experiment, e = model, experiment, experiment
        solver = Solver.of(e, device)
        self.request = Request.of(model, e.outputs, e.until, e.points, solver)
        elements = model.elements(e.elements or ())
        self.space = Space(
            model, e.constraints, e.groups, elements, e.correlations, given or _given(model, e)
        )
        self.targeted = e.targets and Request.of(model, list(e.targets), e.until, e.points, solver)
        preferred = (m.sampler for m in METHODS if m.sampler and m.name in e.methods)
        sampler = e.sampler or next(preferred, "sobol")
        self.sampling = Sampling(
            space=self.space, sampler=sampler, samples=e.samples, seed=e.seed, doublings=doublings
        )
        self.methods = self.methods_named(e.methods)
        self.strategies = self._strategies()
        self.compare = e.compare if isinstance(e.compare, dict) else {}
        self.request = replace(self.request, settable=self._settable())
        self.designs: dict[str, Design] = {}
        self.jobs: dict[str, Job] = {}
        self.sampler: str | None = None
        for method in self.methods:
            method.refuse_dependence()
            method.check()
            self.experiment = self.experiment.model_copy(update=method.defaults())
        self._check_ranges()
        trial = np.random.default_rng(0).uniform(0.001, 0.999, (1024, len(self.space.names)))
        unsure = self.space.ties or self.space.given
        model.check_start({} if unsure else self.space.values(trial), len(trial))
        moved = {model.known(name) for c in self.strategies.values() for name in c.directions}
        named = dict.fromkeys([*self.space.factors, *sorted(moved), *elements])
        whole = [n for n in model.quantities if n not in model.system.states or n in named]
        self.wrt = tuple(dict.fromkeys([*whole, *named]))  # what gets a local index
        self.compared = "local" in e.methods and any(m.shares_variance for m in self.methods)
        if self.methods or self.strategies or e.compare:
            self._add(
                Job(
                    name="baseline",
                    request=self.request,
                    count=1,
                    columns=lambda rows: {},
                    wrt=self._with_elements(self.compared),
                )
            )
        if any(method.needs_sample for method in self.methods) or self.space.names:
            self._add_samples()
        self._add_scenarios()
        self._add_controls()
        if "local" in e.methods and (outputs := contacts.outputs(model, self.request)):
            request, wrt = replace(self.request, outputs=outputs), contacts.elements(model)
            self._add(
                Job(name="contacts", request=request, count=1, columns=lambda rows: {}, wrt=wrt)
            )
        if e.sweep:
            grid, request = sweep.grid(self.space, e.sweep), self._also(self.request, ["R0"])
            count = len(next(iter(grid.values())))
            self._add(
                Job(
                    name="sweep",
                    request=request,
                    count=count,
                    columns=lambda rows: {name: x[rows] for name, x in grid.items()},
                )
            )
        if not self.jobs:
            raise InputError("There is nothing to do: give a range, a method or a sweep.")

    def methods_named(self, names: Collection[str]) -> list[Method]:
        """These methods, set up for this study, in the order of their tables."""
        return [m(self.sampling, self.experiment) for m in METHODS if m.name in names]

    def _add(self, job: Job) -> None:
        if job.wrt and job.width > MAX_WIDTH and self.model.strata:
            raise InputError(
                f"This study has {job.width:,} local indices, and the limit is {MAX_WIDTH:,}. "
                "Ask for fewer outputs, `points` or `elements`, or give fewer arrays a range."
            )
        codes = self.space.given.codes if self.space.given else None
        if codes is not None and job.name in ("draws", "gradients"):
            job = replace(job, codes=codes)
        elif codes is not None and job.name.startswith("control-"):
            job = replace(job, codes=np.insert(codes, 0, 0))
        self.jobs[job.name] = job

    def _with_elements(self, wanted: bool) -> tuple[str, ...]:
        """`wrt`, and then if `wanted` every other number that varies."""
        return tuple(dict.fromkeys([*self.wrt, *self.space.names * wanted]))

    def _check_ranges(self) -> None:
        e, own = self.experiment, self.space.distributions
        found = self.space.given.columns if self.space.given and (e.fit or e.targets) else {}
        for name, marginal in ((k, x) for k, x in own.items() if k not in found):
            value, f = self.model.quantities[name].value, marginal.fields
            if not f.get("low", value) <= value <= f.get("high", value):
                notify(f"The baseline of {name}, {value:g}, lies outside its range ({marginal}).")
            if marginal.kind == "normal" and 0 < f["mean"] < 4 * f["sd"]:
                notify(
                    f"Some draws of {name} will be negative. truncnormal or lognormal avoid that."
                )

    @property
    def base(self) -> int:
        """The number of independent draws, which all methods that can do so share."""
        main = self.designs.get("draws")
        return main.count // main.stride if main else 0

    def _base_columns(self, rows: np.ndarray) -> Columns:
        return self.designs["draws"].columns(rows * self.designs["draws"].stride)

    def _add_samples(self) -> None:
        e, methods, self.sampler = self.experiment, self.methods, self.sampling.sampler
        self.designs["draws"] = plain_design(self.space, self.sampler, e.samples, e.seed)
        for method in methods:
            self.designs |= method.designs()
        for name, design in self.designs.items():
            if design.count and (
                methods or e.compare or e.targets or not (e.sweep or self.strategies)
            ):
                self._add(
                    Job(name=name, request=self.request, count=design.count, columns=design.columns)
                )
        if (each := any(method.needs_gradients for method in methods)) or self.compared:
            self._add(
                Job(
                    name="gradients",
                    request=self.request,
                    count=self.base,
                    columns=self._base_columns,
                    wrt=self._with_elements(each),
                )
            )

    def _add_scenarios(self) -> None:
        """Each job so far, again in each scenario that changes something."""
        for job in list(self.jobs.values()):
            for scenario, changes in ((k, x) for k, x in self.compare.items() if x):
                name = scenarios.job_name(self.compare, scenario, job.name)
                self._add(replace(job, name=name, columns=scenarios.applied(job.columns, changes)))

    def _strategies(self) -> dict[str, Control]:
        e = self.experiment
        known = self.model.file.controls | e.controls
        if e.strategies == ["all"] and not known:
            raise InputError('There are no strategies. Add [controls] with nets = { lower = "a" }.')
        names = list(known) if e.strategies == ["all"] else e.strategies
        chosen = {require("strategy", name, known): known[name] for name in names}
        if e.strength > 1 and any(control.lower for control in chosen.values()):
            raise InputError("`strength` is a share, at most 1: 0.1 changes parameters by 10 %.")
        return chosen

    def _settable(self) -> tuple[str, ...]:
        """What the scenarios and controls set. A control on a whole array only scales it."""
        moved = (self.model.known(n) for c in self.strategies.values() for n in c.directions)
        names = [name for name in moved if name not in self.model.system.strata.axes]
        names += [name for changes in self.compare.values() for name in changes]
        return tuple(dict.fromkeys(names))

    def _also(self, request: Request, wanted: list[str]) -> Request:
        """`request` with these outputs too, if the model has an R0."""
        system = self.model.system
        if not system.has_r0 or system.period or system.events:
            return request
        outputs = dict.fromkeys([*request.outputs, *parse_outputs(wanted, system)])
        return replace(request, outputs=tuple(outputs))

    def control_job(self, control: Control) -> str:
        """The name of a strategy's job. Those that move the same parameters share one."""
        moves = [other.directions for other in self.strategies.values()]
        return f"control-{moves.index(control.directions) + 1}"

    def _add_controls(self) -> None:
        if not self.strategies:
            return
        self.extinction = [f"{state}@equilibrium" for state in self.model.system.infected]
        request = self._also(self.request, ["R0", *self.extinction])
        for name, directions in [("control-0", {})] + [
            (self.control_job(control), control.directions) for control in self.strategies.values()
        ]:
            self._add(
                Job(
                    name=name,
                    request=request,
                    count=1 + self.base,
                    columns=self._controlled(directions),
                )
            )

    def _controlled(self, directions: dict[str, int]) -> Callable[[np.ndarray], Columns]:
        """Row 0 is the baseline, and the independent draws follow."""
        model = self.model
        signs = {model.known(name): sign for name, sign in directions.items()}
        derived = [name for name, _ in model.system.derived]
        order = sorted(signs, key=lambda n: derived.index(base(n)) if base(n) in derived else -1)

        def columns(rows: np.ndarray) -> Columns:
            drawn = self._base_columns(np.maximum(rows - 1, 0)) if self.base else {}
            found = {n: np.where(rows, x, model.quantities[n].value) for n, x in drawn.items()}
            for name in order:
                factor = 1 + signs[name] * self.experiment.strength
                if name in model.system.strata.axes:
                    found[inputs.factor(name)] = np.full(len(rows), factor)
                else:
                    found[name] = model.resolved(found, len(rows))[name] * factor
            return found

        return columns
