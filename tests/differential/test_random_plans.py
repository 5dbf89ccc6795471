"""What a plan for transmission does to a random epidemic, and its slope, against SciPy."""

import numpy as np
import pytest
from differential import epidemics
from differential.by_scipy import Reference

from ensemble.optimising.choices import Schedule
from ensemble.queries.planning.by_adjoint import ByAdjoint, Unsuited
from ensemble.queries.planning.by_engine import ByEngine, PlannedModels
from ensemble.queries.planning.problem import AT_BASELINE
from ensemble.study import best_plan

pytestmark = [pytest.mark.optimised, pytest.mark.long]
INTERVALS, STEP = 5, 1e-4


class Planned(Reference):
    def __init__(self, epidemic, plan):
        self.plan = None  # until the start is found
        super().__init__(epidemic, {name: sum(x) / 2 for name, x in epidemic.ranges.items()})
        self.plan = np.linspace(0, epidemic.until, len(plan)), plan

    def named(self, t, y, p, **others):
        planned = {"beta": np.interp(t, *self.plan)} if self.plan else {}
        return super().named(t, y, p | planned, **others)


@pytest.mark.parametrize("seed", range(40))
def test_a_plan_has_scipys_effect_and_slope(seed, written):
    epidemic = epidemics.make(seed)
    kinds = [f"cases@{epidemic.until:g}", "prevalence@mean"]
    goal = f"spent@{epidemic.until:g}" if epidemic.purchases else kinds[seed % 2]
    problem = {"minimise": goal, "choose": {"beta": {"range": [0, 1], "over_time": True}}}
    keys = {"optimise": problem, "methods": [], "until": epidemic.until}
    task = best_plan.described(written(epidemic.text()), keys, None, "auto").task
    values, way = epidemic.rng.uniform(0.3, 0.7, (2, INTERVALS + 1))
    plan = Schedule(np.zeros(0), values[:, None])
    right, up, down = (
        Planned(epidemic, values + x * way).output(goal, 0)[0] for x in (0, STEP, -STEP)
    )

    solvers = [ByEngine(PlannedModels(task), AT_BASELINE)]
    if epidemic.delayed:
        with pytest.raises(Unsuited, match="delay"):
            ByAdjoint(task, AT_BASELINE)
    elif "== cap" in epidemic.text():
        with pytest.raises(Unsuited, match="trigger has =="):
            ByAdjoint(task, AT_BASELINE)
    else:
        solvers.append(ByAdjoint(task, AT_BASELINE))
    for solver in solvers:
        solver.sharpen(plan, np.array([1e-7 * right]))
        effects = solver(plan)
        assert effects.values[0] == pytest.approx(right, rel=1e-6)
        slope = effects.slope([np.ones(1)]).controls[:, 0] @ way
        assert slope == pytest.approx((up - down) / (2 * STEP), rel=1e-4)
