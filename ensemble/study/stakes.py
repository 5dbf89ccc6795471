"""What each strategy costs and leaves, in every draw and place, read from a study's saved draws."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ensemble.storage.chunks import Chunks
from ensemble.study.plan import Plan


class Stakes(NamedTuple):
    """A draw in which any strategy lacks a value has NaN for all of them, in that place."""

    strategies: list[str]
    places: list[str]
    cost: np.ndarray  # [draw, place, strategy]
    burden: np.ndarray  # the same; a benefit is a burden below 0
    known: dict[str, np.ndarray]  # each parameter or group that could be measured: [draw, member]

    @property
    def counted(self) -> np.ndarray:
        """Whether a draw has its values, as [draw, place]."""
        return np.asarray(np.isfinite(self.cost[:, :, 0]))

    def of_places(self, chosen: Sequence[int]) -> "Stakes":
        """These places alone, in the draws that count in any of them."""
        draws = self.counted[:, chosen].any(1)
        return Stakes(
            strategies=self.strategies,
            places=[self.places[k] for k in chosen],
            cost=self.cost[:, chosen][draws],
            burden=self.burden[:, chosen][draws],
            known={name: x[draws] for name, x in self.known.items()},
        )

    def filled(self) -> "Stakes":
        """With a place's own means in the draws that it lacks, so that places can be added up."""
        cost, burden = (
            np.where(np.isnan(x), np.nanmean(x, 0), x) for x in (self.cost, self.burden)
        )
        return self._replace(cost=cost, burden=burden)

    def summed(self, name: str) -> "Stakes":
        """All places as one, with the same strategy in each."""
        whole = self.filled()
        cost, burden = (x.sum(1, keepdims=True) for x in (whole.cost, whole.burden))
        return self._replace(places=[name], cost=cost, burden=burden)


def _main_job(plan: Plan) -> str:
    """The name of the job that the decision rests on: the sample, or else the baseline."""
    return "draws" if "draws" in plan.jobs else "baseline"


def _in_one_place(plan: Plan, stores: Mapping[str, Chunks]) -> np.ndarray:
    """The cost and then the burden, each as [draw, strategy]."""
    keys, job = plan.experiment.economics, plan.jobs[_main_job(plan)]
    assert keys is not None
    stride = plan.designs["draws"].stride if job.name == "draws" else 1  # of independent draws
    repeats = (stores[plan.repeat_of(job, name).name] for name in plan.compare)
    both = np.array([store.read(keys.outputs, stride=stride) for store in repeats]).T
    if keys.benefit:
        both[1] *= -1
    both[:, ~np.isfinite(both).all((0, 2))] = np.nan
    return both


def _measurable(plan: Plan, stores: Mapping[str, Chunks]) -> dict[str, np.ndarray]:
    """The draws of each parameter and group. One that each district adjusts is none of them."""
    if _main_job(plan) != "draws":
        return {}
    space, experiment = plan.space, plan.experiment
    draws = stores["draws"].inputs(space.names, plan.designs["draws"].stride)
    adjusted = [x.adjust for x in (experiment.targets or {}).values() if experiment.districts]
    known = {}
    for name, members in (space.factors | space.groups).items():
        if shared := [k for k in members if space.names[k] not in adjusted]:
            known[name] = draws[:, shared]
    return known


def gathered(plan: Plan, places: Iterable[tuple[str, Mapping[str, Chunks]]]) -> Stakes:
    """The stakes of these places, each with the chunks of its jobs."""
    each, known = {}, None
    for name, stores in places:
        each[name] = _in_one_place(plan, stores)
        known = known or _measurable(plan, stores)
    cost, burden = np.stack(list(each.values()), axis=2)
    return Stakes(list(plan.compare), list(each), cost=cost, burden=burden, known=known or {})
