"""Derivative-based measures (Sobol and Kucherenko 2009; Lamboni et al. 2013)."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ensemble.sensitivity import distributions
from ensemble.sensitivity.method import Estimates, Measure, Method, Response, Rows, Table, blank
from ensemble.sensitivity.parameter_space import Space


class Dgsm(Method):
    """The mean squared derivative, and the bound that it sets on the total index."""

    name = "dgsm"
    needs_gradients = True
    tables = (
        Table(
            name="dgsm",
            title="Derivative-based measures",
            measure=Measure(
                column="ST_bound",
                title="Derivative-based bounds",
                axis="upper bound on the total index",
            ),
            sentence="Mean squared derivatives bound the total indices (Lamboni et al. 2013).",
            reference="Lamboni, Iooss, Popelin and Gamboa (2013). "
            "Mathematics and Computers in Simulation 87, 45–54.",
        ),
    )

    def check(self) -> None:
        """Refuse constraints and grids."""
        self.require_independence()
        self.refuse_grid()

    def suits(self, saved: Mapping[str, Sequence[str]], draws: int) -> bool:
        """Whether derivatives were saved at draws with no constraint."""
        return set(self.space.names) <= set(saved.get("gradients", ())) and not self.space.ties

    def estimate(self, response: Response) -> Iterator[Rows]:
        """A row for each factor: the measure, the bound and the bound's standard error."""
        names = self.space.names
        y, note = response.complete("gradients")
        estimates = blank("dgsm ST_bound ST_bound_error", len(self.space.factors))
        if y is not None:
            slopes = response.slopes("gradients", names)
            estimates = bounds(self.space, response.inputs("draws"), y, slopes)
            if missing := np.isnan(slopes).any(1).sum():
                note = f"{missing:,} of {len(y):,} draws have no derivative"
        yield Rows(
            table="dgsm", columns={"parameter": list(self.space.factors), **estimates}, note=note
        )


def bounds(space: Space, inputs: np.ndarray, y: np.ndarray, slopes: np.ndarray) -> Estimates:
    """The table's columns, from values [draw], and inputs and slopes [draw, parameter]."""
    marginals = list(space.distributions.values())
    scaled = slopes * np.where(
        [distributions.is_logarithmic(marginal) for marginal in marginals], inputs, 1
    )
    terms = scaled**2 * [distributions.poincare(marginal) for marginal in marginals] / y.var(ddof=1)
    terms = space.summed(terms)  # an array's total index is at most the sum of its elements'
    return {
        "dgsm": space.summed(slopes**2).mean(0),
        "ST_bound": terms.mean(0),
        "ST_bound_error": terms.std(0, ddof=1) / np.sqrt(len(y)),
    }
