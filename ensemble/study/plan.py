"""A study as jobs, made from its model and its experiment."""

import functools
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from ensemble.arrays import Columns
from ensemble.errors import InputError, notify
from ensemble.model.model import Model
from ensemble.model.outputs import parse_outputs
from ensemble.queries.experiment_keys import Experiment
from ensemble.queries.planning import problem
from ensemble.queries.solving.request import Chance, Request, Solver
from ensemble.sensitivity.method import Method, Sampling
from ensemble.sensitivity.methods import METHODS
from ensemble.sensitivity.parameter_space import GivenDraws, Space
from ensemble.sensitivity.sampling import Design, plain_design
from ensemble.storage.manifest import Role
from ensemble.study import by_chance, contact_matrices, planned, scenarios, sweep
from ensemble.study.interventions import NOTHING, Intervention
from ensemble.study.jobs import DrawList, Job

MAX_WIDTH = 200_000  # columns of a chunk
_TRIAL_DRAWS = 1024  # at which the start values are checked
_SURELY_POSITIVE = 4  # standard deviations above 0, for the mean of a normal distribution


class Plan:
    """A study's jobs. Making one refuses whatever can be seen to be wrong without JAX."""

    def __init__(
        self,
        model: Model,
        experiment: Experiment,
        device: str = "auto",
        given: GivenDraws | None = None,
        doublings: int = 0,
        optimum: Mapping[str, pd.DataFrame] | None = None,
    ) -> None:
        """`given` are the draws that a fit or targets gave. Until then, the ranges stand in.

        `optimum` has the tables of [optimise]. Until then, a plan that changes nothing stands in.
        """
        self.described, self.experiment, self.optimum = model, experiment, optimum
        self._solver = Solver.of(experiment, device)
        self.task = problem.read(model, experiment, device) if experiment.optimise else None
        of_the_plans: dict[str, Intervention] = {}
        if self.task:
            model, of_the_plans = planned.model_and_strategies(self.task, experiment, optimum)
        self.model = model  # which is what the jobs solve
        chance = Chance.of(experiment.runs, experiment.seed, experiment.stochastic)
        asked = replace(self._request_for(model, experiment.outputs), chance=chance)
        self.sampling = _sampling(model, experiment, given, doublings)
        self.space = self.sampling.space
        targets = list(experiment.targets or ())
        self.targeted = self._request_for(self.described, targets) if targets else None
        self.methods = self.methods_named(experiment.methods)

        self.strategies = scenarios.strategies(model, experiment)
        self.compare = of_the_plans or scenarios.compared(model, experiment)
        self.request = replace(asked, settable=self._settable())
        self.wrt = self._with_a_local_index()

        self._check_methods()
        self._check_ranges()
        self.designs = self._designs()
        self.jobs = {job.name: job for job in self._jobs()}
        self._check_jobs()

    def methods_named(self, names: Collection[str]) -> list[Method]:
        """These methods, set up for this study, in the order of their tables."""
        return [kind(self.sampling, self.experiment) for kind in METHODS if kind.name in names]

    @property
    def sampler(self) -> str | None:
        """The name of the sampler, if anything is drawn."""
        return self.sampling.sampler if self.designs else None

    @property
    def base(self) -> int:
        """The number of independent draws, which all methods that can do so share."""
        main = self.designs.get("draws")
        return main.count // main.stride if main else 0

    @property
    def infected_at_rest(self) -> list[str]:
        """The outputs that are all 0 once the disease has died out."""
        return [f"{state}@equilibrium" for state in self.model.system.infected]

    def repeat_of(self, job: Job, scenario: str) -> Job:
        """The job that repeats `job` in a scenario. One that changes nothing needs no other."""
        if not self.compare[scenario]:
            return job
        return replace(
            job,
            name=f"scenario-{list(self.compare).index(scenario) + 1}-{job.name}",
            intervention=job.intervention.crossed_with(self.compare[scenario]),
            scenario=scenario,
        )

    def job_under(self, control: Intervention) -> Job:
        """The job of a strategy, or of NOTHING. Strategies that move alike share one."""
        controls = (job for job in self.jobs.values() if job.role == Role.CONTROL)
        return next(job for job in controls if job.intervention == control)

    # What the jobs share.

    def _request_for(self, model: Model, outputs: list[str] | None) -> Request:
        until, points = self.experiment.until, self.experiment.points
        return Request.of(model, outputs, until=until, points=points, solver=self._solver)

    def _interventions(self) -> list[Intervention]:
        return [*self.strategies.values(), *self.compare.values()]

    def _settable(self) -> tuple[str, ...]:
        names = (name for change in self._interventions() for name in change.settable(self.model))
        return tuple(dict.fromkeys(names))

    def _with_a_local_index(self) -> tuple[str, ...]:
        """Every parameter or those of `wrt`, and whatever else the study varies or scales."""
        scaled = {name for change in self._interventions() for name in change.scales}
        elements = self.model.elements(self.experiment.elements or ())
        named = dict.fromkeys([*self.space.factors, *sorted(scaled), *elements])
        asked = [name for name in self.model.quantities if name not in self.model.system.states]
        if self.experiment.wrt is not None:
            asked = list(map(self.model.known, self.experiment.wrt))
            if not asked and not named:
                raise InputError("`wrt` is empty, and nothing varies. Name a parameter there.")
        whole = [name for name in self.model.quantities if name in asked or name in named]
        return tuple(dict.fromkeys([*whole, *asked, *named]))

    def _designs(self) -> dict[str, Design]:
        """The plain sample, and the designs that the methods add or put in its place."""
        if not self.space.names and not any(method.needs_sample for method in self.methods):
            return {}
        sampling = self.sampling
        plain = plain_design(self.space, sampling.sampler, sampling.samples, sampling.seed)
        designs = {"draws": plain}
        for method in self.methods:
            designs |= method.designs()
        return designs

    # The jobs.

    def _jobs(self) -> Iterator[Job]:
        for_the_methods = list(self._jobs_for_the_methods())
        yield from for_the_methods
        for job in for_the_methods:
            yield from self._in_each_scenario(job)
        yield from self._control_jobs()
        yield from self._contact_jobs()
        yield from self._sweep_jobs()
        for job in by_chance.path_jobs(self.model, self.request):
            yield job
            yield from self._in_each_scenario(job)

    def _in_each_scenario(self, job: Job) -> Iterator[Job]:
        for scenario, intervention in self.compare.items():
            if intervention:
                yield self.repeat_of(job, scenario)

    def _jobs_for_the_methods(self) -> Iterator[Job]:
        """The baseline, each design, and the derivatives at the independent draws."""
        experiment, methods = self.experiment, self.methods
        job = functools.partial(Job, model=self.model, request=self.request)
        compares_rankings = "local" in experiment.methods and any(
            method.shares_variance for method in methods
        )
        with_elements = tuple(dict.fromkeys([*self.wrt, *self.space.names]))
        rests_on_the_sample = experiment.economics and self.designs
        if methods or self.strategies or self.task or (self.compare and not rests_on_the_sample):
            wrt = with_elements if compares_rankings else self.wrt
            yield job(name="baseline", role=Role.BASELINE, draws=DrawList.at_baseline(), wrt=wrt)
        if not self.designs:
            return
        # A study of nothing but controls or a sweep has no use for the sample itself.
        reads_the_sample = methods or self.compare or experiment.targets
        if reads_the_sample or not (experiment.sweep or self.strategies):
            for name, design in self.designs.items():
                unmatched = self._unmatched() if name == "draws" else None
                if design.count:
                    draws = DrawList(design.count, design.columns, unmatched)
                    yield job(name=name, role=Role.SAMPLE, draws=draws, stream=name)
        needs_elements = any(method.needs_gradients for method in methods)
        with_slopes = self.request.without_runs()
        if (needs_elements or compares_rankings) and with_slopes.outputs:
            yield job(
                name="gradients",
                role=Role.GRADIENTS,
                draws=self._independent(),
                request=with_slopes,
                wrt=with_elements if needs_elements else self.wrt,
            )

    def _control_jobs(self) -> Iterator[Job]:
        """Job 0 has no control, and job k the k-th strategy, unless an earlier one is the same."""
        if not self.strategies:
            return
        draws = self._independent().after_the_baseline(self.model)
        request = self._with_outputs(["R0", *self.infected_at_rest]).without_runs()
        if not request.outputs:
            return
        done: list[Intervention] = []
        for number, (strategy, control) in enumerate([(None, NOTHING), *self.strategies.items()]):
            if control not in done:
                done.append(control)
                yield Job(
                    name=f"control-{number}",
                    role=Role.CONTROL,
                    model=self.model,
                    draws=draws,
                    request=request,
                    intervention=control,
                    strategy=strategy,
                )

    def _contact_jobs(self) -> Iterator[Job]:
        request = self.request.without_runs()
        outputs = contact_matrices.outputs(self.model, request)
        if outputs and "local" in self.experiment.methods:
            yield Job(
                name="contacts",
                role=Role.CONTACTS,
                model=self.model,
                draws=DrawList.at_baseline(),
                request=replace(request, outputs=outputs),
                wrt=self.model.system.elements(contact_matrices.names(self.model)),
            )

    def _sweep_jobs(self) -> Iterator[Job]:
        if not self.experiment.sweep:
            return
        grid = sweep.grid(self.space, self.experiment.sweep)
        job = Job(
            name="sweep",
            role=Role.SWEEP,
            model=self.model,
            draws=DrawList.at_baseline(count=len(next(iter(grid.values())))),
            request=self._with_outputs(["R0"]),
            intervention=Intervention(sets=grid),
        )
        yield job
        if self.experiment.cross:
            yield from self._in_each_scenario(job)

    def _independent(self) -> DrawList:
        """The independent draws of the main design, which are none if nothing varies."""
        if not self.designs:
            return DrawList.at_baseline(count=0)
        main = self.designs["draws"]
        return DrawList(self.base, lambda rows: main.columns(rows * main.stride), self._unmatched())

    def _unmatched(self) -> np.ndarray | None:
        return self.space.given.codes if self.space.given else None

    def _with_outputs(self, more: list[str]) -> Request:
        """The study's request with these outputs too, if the model has a plain R0."""
        system = self.model.system
        if not system.has_r0 or system.period or system.events:
            return self.request
        outputs = dict.fromkeys([*self.request.outputs, *parse_outputs(more, system)])
        return replace(self.request, outputs=tuple(outputs))

    # Checks.

    def _check_methods(self) -> None:
        """Refuse a method that does not suit, and record the defaults that each one chooses."""
        for method in self.methods:
            method.refuse_dependence()
            if self.request.chance:
                method.refuse_runs()
            method.check()
            self.experiment = self.experiment.model_copy(update=method.defaults())

    def _check_ranges(self) -> None:
        """Give a notice on ranges that are unlikely to be meant."""
        space, experiment = self.space, self.experiment
        sought = experiment.fit or experiment.targets
        not_drawn = space.given.columns if space.given and sought else {}
        for name, marginal in space.distributions.items():
            if name in not_drawn:
                continue
            value, fields = self.model.quantities[name].value, marginal.fields
            if not fields.get("low", value) <= value <= fields.get("high", value):
                notify(f"The baseline of {name}, {value:g}, lies outside its range ({marginal}).")
            if marginal.kind == "normal" and 0 < fields["mean"] < _SURELY_POSITIVE * fields["sd"]:
                notify(
                    f"Some draws of {name} will be negative. truncnormal or lognormal avoid that."
                )
        columns: Columns = {}
        if not space.ties and not space.given:  # or else a point of the ranges need be no draw
            shape = _TRIAL_DRAWS, len(space.names)
            columns = space.values(np.random.default_rng(0).uniform(0.001, 0.999, shape))
        self.model.check_start(columns, _TRIAL_DRAWS)

    def _check_jobs(self) -> None:
        if not self.jobs:
            raise InputError("There is nothing to do: give a range, a method or a sweep.")
        for job in self.jobs.values():
            if job.wrt and job.width > MAX_WIDTH and self.model.strata:
                raise InputError(
                    f"This study has {job.width:,} local indices, and the limit is {MAX_WIDTH:,}. "
                    "Ask for fewer outputs, `points` or `elements`, or give fewer arrays a range."
                )


def _sampling(
    model: Model, experiment: Experiment, given: GivenDraws | None, doublings: int
) -> Sampling:
    space = Space(
        model,
        constraints=experiment.constraints,
        groups=experiment.groups,
        elements=model.elements(experiment.elements or ()),
        correlations=experiment.correlations,
        given=given or _brought(experiment),
    )
    chosen = (kind for kind in METHODS if kind.name in experiment.methods)
    preferred = next((kind.sampler for kind in chosen if kind.sampler), "sobol")
    return Sampling(
        space=space,
        sampler=experiment.sampler or preferred,
        samples=experiment.samples,
        seed=experiment.seed,
        doublings=doublings,
    )


def _brought(experiment: Experiment) -> GivenDraws | None:
    """The draws that the experiment brings, with stand-ins for those that it is yet to find."""
    columns: Columns = {}
    if isinstance(experiment.draws, dict):
        for name, cells in experiment.draws.items():
            columns[name] = np.array([np.nan if cell == "" else cell for cell in cells])
    for target in (experiment.targets or {}).values():
        low, high = target.between or (0, 1)
        columns[target.adjust] = np.linspace(low, high, experiment.samples)
    if experiment.fit:
        return GivenDraws(source="[fit]", columns=columns)
    if experiment.targets:
        return GivenDraws(source="[targets]", columns=columns)
    return GivenDraws(source="`draws`", columns=columns) if columns else None
