"""A model fitted to the data of an experiment.

A point x is the estimated parameters, each mapped from its prior's range to the unit cube.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np

from ensemble import status
from ensemble.arrays import Columns
from ensemble.errors import InputError
from ensemble.fitting import fit, scales, summary
from ensemble.fitting.likelihood import Expected, Likelihood, Observed
from ensemble.fitting.priors import Priors
from ensemble.fitting.sampler import Chain
from ensemble.fitting.summary import Fit
from ensemble.model.layout import dates
from ensemble.model.model import Model
from ensemble.model.outputs.solution import Solution
from ensemble.queries.conditioning import observed_model
from ensemble.queries.experiment_keys import Experiment
from ensemble.queries.solving import accuracy, checks, entrance
from ensemble.queries.solving.request import Solver
from ensemble.sensitivity.parameter_space import Space

_TRIED = 16  # draws of the posterior, at which the other parameters are moved
_UNMOVED = 1e-6  # of a series' largest value: a smaller change is none
_UNMOVED_OF_ALL = 1e-9  # of the largest value of any series, added to that
_LARGEST_SHARE = 1.001  # a share may exceed 1 by this much, through the solver's error
_IMPOSSIBLE = -20  # a log-density
_DISTORTS = 0.05  # a spread in the log-likelihood's error that is worth a caution


class Tell(Protocol):
    """Says what is being done."""

    def __call__(self, text: str, keep: bool = False) -> None:
        """A line to `keep` stays on the screen when the next one comes."""


class FitProblem:
    """An experiment's fit, checked and ready to be solved."""

    def __init__(self, model: Model, experiment: Experiment, device: str) -> None:
        assert experiment.fit is not None
        self.keys = experiment.fit
        self.experiment = experiment
        self.solver = Solver.of(experiment, device)
        self.space = Space(model, experiment.constraints)
        self.model, request, observed = observed_model.observing(model, self.keys, self.solver)
        checks.check(self.model, request)
        solve = entrance.Solving(self.model, request).outputs
        self.solves = 0
        self.failures = 0
        self._why_failed = ""  # the latest reason

        def counted(columns: Columns, count: int, wrt: Sequence[str]) -> Solution:
            solution = solve(columns, count, wrt)
            self.solves += count
            failed_codes = solution.code[solution.code.max(1) >= status.FIRST_UNDEFINED]
            if len(failed_codes):
                self.failures += len(failed_codes)
                self._why_failed = status.reason(failed_codes.max())
            return solution

        self.likelihood = Likelihood(
            priors=Priors(observed_model.estimated(model, self.keys)),
            observed=observed,
            solve=counted,
            margins=self.space.margins if experiment.constraints else None,
        )
        # The same likelihood by a stricter solver.
        self.strict_request = replace(request, solver=self.solver.stricter())
        solve_strictly = entrance.Solving(self.model, self.strict_request).outputs
        self.strict = replace(self.likelihood, solve=solve_strictly)

    def best_alone(self, tell: Tell) -> Fit:
        """The best fit with its limits, and no posterior."""
        starts = self._starts(tell)
        best = fit.best_fit(self.likelihood, strict=self.strict, starts=starts, tell=tell)
        x = best.optima[0].x
        self._require_possible(x)
        result = summary.at_best(self.likelihood, best, self.experiment.seed)
        return replace(result, held=self._held(np.tile(x, (_TRIED, 1))))

    def solve(self, state: fit.State, save: Callable[[fit.State], None], tell: Tell) -> Fit:
        """The fit, from a `state` that was given to `save` before, or from an empty one."""
        if "knees" in state:
            self._space_by(self.likelihood.priors.with_knees(state["knees"]))
        starts = np.zeros(0) if state else self._starts(tell)  # a saved fit needs none
        stages = fit.stages(
            self.likelihood,
            strict=self.strict,
            starts=lambda: starts,
            keys=self.keys,
            seed=self.experiment.seed,
            state=state,
            tell=tell,
        )
        best, _, _ = next(stages)
        self._require_possible(best.optima[0].x)
        tell(self._in_words(best), keep=True)

        # From here on, the counts are of the sampler's solves alone.
        self.solves = 0
        self.failures = 0
        if "solves" in state:
            self.solves, self.failures = state["solves"].tolist()
            self._why_failed = str(state["why"])
        if not state:
            save(self._state(best, chain=None))
        for best, chain, diagnostics in stages:
            if diagnostics is None:  # only the last stage has them
                save(self._state(best, chain))
        assert chain is not None and diagnostics is not None

        cautions = []
        if self.failures:
            cautions.append(
                f"In {self.failures:,} of the sampler's {self.solves:,} solves the model had no "
                f"value ({self._why_failed}). The posterior leaves such values out."
            )
        result = summary.summarise(
            self.likelihood,
            best=best,
            chain=chain,
            diagnostics=diagnostics,
            ess=self.keys.ess,
            samples=self.experiment.samples,
            seed=self.experiment.seed,
        )
        some_draws = chain.x[-1, :_TRIED]
        cautions += self._self_check(np.vstack([best.optima[0].x, some_draws]))
        return replace(result, cautions=result.cautions + cautions, held=self._held(some_draws))

    def _state(self, best: fit.Best, chain: Chain | None) -> fit.State:
        """All that `solve` needs to go on from here."""
        return fit.state_of(best, chain) | {
            "solves": np.array([self.solves, self.failures]),
            "why": np.array(self._why_failed),
            "knees": self.likelihood.priors.knees,
        }

    def _in_words(self, best: fit.Best) -> str:
        priors = self.likelihood.priors
        top = best.optima[0]
        values = zip(priors.names, priors.values(top.x), strict=True)
        listed = ", ".join(f"{name} = {value:.6g}" for name, value in values)
        return f"The best fit is {listed}, with a log-likelihood of {top.value:.6f}"

    def _space_by(self, priors: Priors) -> None:
        """Use these priors, which differ in how they map values to the cube, from now on."""
        self.likelihood = replace(self.likelihood, priors=priors)
        self.strict = replace(self.strict, priors=priors)

    def _expected_at(self, x: np.ndarray) -> Iterator[Expected]:
        """What the model says of each series, at this one point."""
        return self.likelihood.expected(self.likelihood.solved(x[None]))

    def _starts(self, tell: Tell) -> np.ndarray:
        """Where to search from. The cube is first spaced to suit the scale of the answer."""
        names = self.likelihood.priors.names
        values = np.array([self.model.quantities[name].value for name in names])
        baseline = self.likelihood.priors.place(values)
        for expected in self._expected_at(baseline):
            series, raw = expected.series, expected.raw
            if _is_binomial(series) and (raw > _LARGEST_SHARE).any():
                raise InputError(
                    f"The model of {series.name} reaches {np.nanmax(raw):.4g} at the baseline. For "
                    "binomial noise it must be a share, such as I / N."
                )
        self.solves = 0
        tell("Seeking the scale of each parameter")
        priors, starts = scales.starts(
            self.likelihood, baseline=values, count=self.keys.starts, seed=self.experiment.seed
        )
        if not len(starts):
            why = "The constraints rule them all out."
            if self.solves:
                self._require_possible(baseline)
                why = f"The model has no value: {self._why_failed}."
            raise InputError(f"None of the values that were tried could give the data. {why}")
        self._space_by(priors)
        return starts

    def _require_possible(self, x: np.ndarray) -> None:
        """Refuse data that the model at this point could not give, whatever the noise."""
        for expected in self._expected_at(x):
            series = expected.series
            raw = expected.raw[0]
            with np.errstate(all="ignore"):
                density = series.noise.log_density(series.values, expected.value, expected.setting)
            density = density[0]
            # Rounding may leave a value just outside what the noise allows, where the observation
            # is at that end too. So a value that was clipped is a fault only if it is far off.
            was_clipped = raw != expected.value[0]
            far_off = density < _IMPOSSIBLE
            if _is_binomial(series):
                far_off |= raw > _LARGEST_SHARE
            out_of_range = was_clipped & far_off
            has_no_density = ~np.isfinite(density) & np.isfinite(raw)
            faults = np.flatnonzero(out_of_range | has_no_density)
            if not len(faults):
                continue
            row = faults[0]
            if out_of_range[row]:
                why = f"the model gives {raw[row]:.4g}"
            else:
                why = f"its `{series.noise.setting}` is not above 0, or is less than the count"
            raise InputError(
                f"{series.name} cannot be {series.values[row]:g} at "
                f"{dates.worded(series.times[row], self.model.file.start_date)}: even at best, "
                f"{why}. Check that row, the start values and what is observed."
            )

    def _self_check(self, x: np.ndarray) -> list[str]:
        """A caution, if the solver's error differs enough between these points to matter."""
        spread = np.ptp(self.likelihood(x) - self.strict(x))
        if spread < _DISTORTS:
            return []
        return [
            f"A stricter solve changes the log-likelihood by {spread:.2g} from one draw to "
            f"another, which distorts the fit. {accuracy.advice(self.solver)}."
        ]

    def _held(self, x: np.ndarray) -> list[str]:
        """The other uncertain numbers that move what is observed, at these posterior points.

        That is tried and not read from the equations, which cannot show that a campaign comes
        after the last observation.
        """
        space = self.space
        estimated = self.likelihood.priors.columns(x)
        factors = []  # each is some numbers that vary together
        for members in space.factors.values():
            names = [space.names[i] for i in members if space.names[i] not in estimated]
            if names:
                factors.append(names)
        if not factors:
            return []

        # A random value of each number for each point. The first two are near its range's ends.
        shares = np.random.default_rng(0).uniform(0.01, 0.99, (len(x), len(space.names)))
        shares[:2] = [[0.001], [0.999]]
        drawn = space.values(shares)
        baseline = {n: np.full(len(x), self.model.quantities[n].value) for n in space.names}
        fixed = baseline | estimated
        before = self.strict.solve(fixed, len(x), ()).value
        size = np.abs(before)
        floor = _UNMOVED * np.nanmax(size, axis=0) + _UNMOVED_OF_ALL * np.nanmax(size)

        def moves_observed(names: list[str]) -> bool:
            after = self.strict.solve(fixed | {n: drawn[n] for n in names}, len(x), ()).value
            return not (np.abs(after - before) <= floor).all()

        held: set[str] = set()
        for names in factors:
            if moves_observed(names):
                held.update(names)
        for tie in space.ties:
            tied = {space.names[i] for i in tie.members}
            if estimated.keys() & tied:  # the prior depends on these
                held |= tied - estimated.keys()
        # Numbers that move nothing one at a time may still do so together.
        rest = [name for names in factors for name in names if name not in held]
        if len(rest) > 1 and moves_observed(rest):
            held.update(rest)
        return [name for name in space.names if name in held]


def _is_binomial(series: Observed) -> bool:
    """Whether the series counts so many `of` a sample, so that its model is a share."""
    return series.noise.setting == "of"
