"""An experiment's `runs` beside its other keys, and the single runs that its figures show."""

from collections.abc import Iterator
from dataclasses import replace

from ensemble.errors import InputError, notify
from ensemble.model.equations.system import TOTAL_INFECTED
from ensemble.model.model import Model
from ensemble.model.outputs import parse_outputs
from ensemble.model.outputs.chance import Extinction
from ensemble.model.outputs.solution import Transform
from ensemble.queries.experiment_keys import Experiment
from ensemble.queries.solving.request import POINTS, Request
from ensemble.storage.manifest import Role
from ensemble.study.jobs import DrawList, Job

PATHS, EQUATIONS = "paths", "equations"  # the names of their jobs
_SINGLE_RUNS = 1024  # which give a chance to ±0.03
_GONE = Transform("<", 1.0)


def check(experiment: Experiment) -> None:
    """Refuse what `runs` cannot go with, and say what is still found from the equations."""
    if not experiment.runs:
        return
    if experiment.strategies and not experiment.cross:
        raise InputError(
            "`strategies` are ranked by their slopes, which `runs` do not have. Give cross = true "
            "to compare them as scenarios."
        )
    keys = [f"[{key}]" for key in ("fit", "targets", "optimise") if getattr(experiment, key)]
    if keys:
        notify(f"The equations are used for {' and '.join(keys)}. The runs begin from the result.")
    if experiment.economics:
        notify(
            "Each draw's cost and burden are means of its runs. Their noise raises the value of "
            "all information and blurs which strategy is best, so try more `runs`."
        )


def followed(model: Model, request: Request) -> tuple[str, Transform]:
    """What the figures follow, and the condition on which it is gone.

    That is the first output that asks for an elimination, if any does.
    """
    simulated = list(filter(request.is_simulated, request.outputs))
    for output in simulated:
        if isinstance(output, Extinction):
            return output.subject, Transform("<=", 0.0)
        if output.transforms and "<" in output.transforms[0].operation and not output.suffix:
            return output.subject, output.transforms[0]
    has_infected = TOTAL_INFECTED in model.system.observables
    return TOTAL_INFECTED if has_infected else simulated[0].subject, _GONE


def path_jobs(model: Model, request: Request) -> Iterator[Job]:
    """Single runs at the baseline, and the equations there."""
    if not request.chance or not request.end > 0:
        return
    series = parse_outputs(f"{followed(model, request)[0]}@series", model.system)
    solved = replace(request, outputs=series, until=request.end, points=POINTS, chance=None)
    single = replace(solved, chance=replace(request.chance, runs=1))
    for name, count, asked in ((PATHS, _SINGLE_RUNS, single), (EQUATIONS, 1, solved)):
        draws = DrawList.at_baseline(count)
        yield Job(name=name, role=Role.PATHS, model=model, draws=draws, request=asked, stream=name)
