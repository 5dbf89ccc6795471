"""A model fitted to the data of an experiment."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np

from ensemble import status
from ensemble.arrays import Columns
from ensemble.errors import InputError
from ensemble.fitting import fit, scales, summary
from ensemble.fitting.likelihood import Likelihood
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
_UNMOVED = 1e-6  # of a series' largest value


class Tell(Protocol):
    """Says what is being done."""

    def __call__(self, text: str, keep: bool = False) -> None:
        """A line to `keep` stays on the screen when the next one comes."""


class FitProblem:
    """An experiment's fit, checked and ready to be solved."""

    def __init__(self, model: Model, experiment: Experiment, device: str) -> None:
        assert experiment.fit is not None
        self.keys, self.experiment, e = experiment.fit, experiment, experiment
        self.solver = Solver.of(e, device)
        self.space = Space(model, e.constraints)
        self.model, request, observed = observed_model.observing(model, self.keys, self.solver)
        checks.check(self.model, request)
        solve = entrance.Solving(self.model, request).outputs
        self.solves = self.failures = 0
        self._why = ""

        def counted(columns: Columns, count: int, wrt: Sequence[str]) -> Solution:
            found = solve(columns, count, wrt)
            self.solves += count
            if len(lost := found.code[found.code.max(1) >= status.FIRST_UNDEFINED]):
                self.failures, self._why = self.failures + len(lost), status.reason(lost.max())
            return found

        self.likelihood = Likelihood(
            priors=Priors(observed_model.estimated(model, self.keys)),
            observed=observed,
            solve=counted,
            margins=self.space.margins if e.constraints else None,
        )
        self.strict_request = strict = replace(request, solver=self.solver.stricter())
        self.strict = replace(self.likelihood, solve=entrance.Solving(self.model, strict).outputs)

    def best_alone(self, tell: Tell) -> Fit:
        """The best fit with its limits, and no posterior."""
        starts = self._starts(tell)
        best = fit.best_fit(self.likelihood, self.strict, starts, tell)
        self._require_possible(x := best.optima[0].x)
        found = summary.at_best(self.likelihood, best, self.experiment.seed)
        return replace(found, held=self._held(np.tile(x, (_TRIED, 1))))

    def solve(self, state: fit.State, save: Callable[[fit.State], None], tell: Tell) -> Fit:
        """The fit, from a `state` that was given to `save` before, or from an empty one."""
        keys, seed = self.keys, self.experiment.seed
        if "knees" in state:
            self._space_by(self.likelihood.priors.with_knees(state["knees"]))
        starts = np.zeros(0) if state else self._starts(tell)
        stages = fit.stages(self.likelihood, self.strict, lambda: starts, keys, seed, state, tell)
        best = next(stages)[0]
        self._require_possible(best.optima[0].x)
        tell(self._in_words(best), keep=True)
        self.solves = self.failures = 0
        if "solves" in state:
            (self.solves, self.failures), self._why = state["solves"].tolist(), str(state["why"])

        def keep(best: fit.Best, chain: Chain | None) -> None:
            counts = {"solves": np.array([self.solves, self.failures]), "why": np.array(self._why)}
            save(fit.state_of(best, chain) | counts | {"knees": self.likelihood.priors.knees})

        if not state:
            keep(best, None)
        for best, chain, diagnostics in stages:
            if diagnostics is None:
                keep(best, chain)
        assert chain is not None and diagnostics is not None
        cautions = [
            f"In {self.failures:,} of the sampler's {self.solves:,} solves the model had no value "
            f"({self._why}). The posterior leaves such values out."
        ] * bool(self.failures)
        samples = self.experiment.samples
        found = summary.summarise(
            self.likelihood, best, chain, diagnostics, keys.ess, samples, seed
        )
        some = chain.x[-1, :_TRIED]
        cautions += self._self_check(np.vstack([best.optima[0].x, some]))
        return replace(found, cautions=found.cautions + cautions, held=self._held(some))

    def _in_words(self, best: fit.Best) -> str:
        priors, top = self.likelihood.priors, best.optima[0]
        values = zip(priors.names, priors.values(top.x), strict=True)
        listed = ", ".join(f"{name} = {value:.6g}" for name, value in values)
        return f"The best fit is {listed}, with a log-likelihood of {top.value:.6f}"

    def _space_by(self, priors: Priors) -> None:
        self.likelihood = replace(self.likelihood, priors=priors)
        self.strict = replace(self.strict, priors=priors)

    def _starts(self, tell: Tell) -> np.ndarray:
        """Where to search from. The cube is first spaced to suit the scale of the answer."""
        values = np.array([self.model.quantities[n].value for n in self.likelihood.priors.names])
        baseline = self.likelihood.priors.place(values)
        for own, _, _, raw in self.likelihood.expected(self.likelihood.solved(baseline[None])):
            if own.noise.setting == "of" and (raw > 1.001).any():
                raise InputError(
                    f"The model of {own.name} reaches {np.nanmax(raw):.4g} at the baseline. For "
                    "binomial noise it must be a share, such as I / N."
                )
        self.solves = 0
        tell("Seeking the scale of each parameter")
        priors, x = scales.starts(self.likelihood, values, self.keys.starts, self.experiment.seed)
        if not len(x):
            why = "The constraints rule them all out."
            if self.solves:
                self._require_possible(baseline)
                why = f"The model has no value: {self._why}."
            raise InputError(f"None of the values that were tried could give the data. {why}")
        self._space_by(priors)
        return x

    def _require_possible(self, x: np.ndarray) -> None:
        """Refuse data that the model at this point could not give, whatever the noise."""
        for own, value, setting, raw in self.likelihood.expected(self.likelihood.solved(x[None])):
            with np.errstate(all="ignore"):
                density = own.noise.log_density(own.values, value, setting)[0]
            share = own.noise.setting == "of"
            # Rounding may leave a value just outside, where the observation is at that end too.
            beyond = (raw != value)[0] & ((density < -20) | (share & (raw[0] > 1.001)))
            for k in np.flatnonzero(beyond | (~np.isfinite(density) & np.isfinite(raw[0]))):
                why = f"the model gives {raw[0, k]:.4g}"
                if not beyond[k]:
                    why = f"its `{own.noise.setting}` is not above 0, or is less than the count"
                raise InputError(
                    f"{own.name} cannot be {own.values[k]:g} at "
                    f"{dates.worded(own.times[k], self.model.file.start_date)}: even at best, "
                    f"{why}. Check that row, the start values and what is observed."
                )

    def _self_check(self, x: np.ndarray) -> list[str]:
        gap = np.ptp(self.likelihood(x) - self.strict(x))
        return [
            f"A stricter solve changes the log-likelihood by {gap:.2g} from one draw to another, "
            f"which distorts the fit. {accuracy.advice(self.solver)}."
        ] * (not gap < 0.05)

    def _held(self, x: np.ndarray) -> list[str]:
        """The other uncertain numbers that move what is observed, at these posterior points.

        That is tried and not read from the equations, which cannot show that a campaign comes
        after the last observation.
        """
        space, own = self.space, self.likelihood.priors.columns(x)
        factors = [[space.names[i] for i in members] for members in space.factors.values()]
        factors = [names for each in factors if (names := [n for n in each if n not in own])]
        if not factors:
            return []
        shares = np.random.default_rng(0).uniform(0.01, 0.99, (len(x), len(space.names)))
        shares[:2] = [[0.001], [0.999]]
        drawn = space.values(shares)
        fixed = {n: np.full(len(x), self.model.quantities[n].value) for n in space.names} | own
        before = self.strict.solve(fixed, len(x), ()).value
        floor = _UNMOVED * np.nanmax(np.abs(before), axis=0) + 1e-9 * np.nanmax(np.abs(before))

        def moves(names: list[str]) -> bool:
            after = self.strict.solve(fixed | {n: drawn[n] for n in names}, len(x), ()).value
            return not (np.abs(after - before) <= floor).all()

        held = {name for names in factors if moves(names) for name in names}
        for tie in space.ties:  # the prior depends on these
            if own.keys() & (tied := {space.names[i] for i in tie.members}):
                held |= tied - own.keys()
        rest = [name for names in factors for name in names if name not in held]
        held |= set(rest if len(rest) > 1 and moves(rest) else ())
        return [name for name in space.names if name in held]
