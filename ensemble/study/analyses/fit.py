"""The best fit to the data, and the posterior."""

from collections.abc import Iterator, Mapping

import pandas as pd

from ensemble.display import tables
from ensemble.display.tables import Shown, number, three_decimals
from ensemble.storage.saved_result import Saved
from ensemble.study.analyses.analysis import Analysis, Cited, Drawing

# The tables by their names, each with its field of `Fit`.
_FIELDS = {
    "fit": "table",
    "posterior": "draws",
    "predictive": "predictive",
    "marginals": "marginals",
}
_METHOD = Cited(
    "The best fit was sought by SciPy from many starts with exact gradients, and has "
    "profile-likelihood limits. The posterior was sampled by emcee (Foreman-Mackey et al. "
    "2013), and judged by the rank-normalised R-hat and effective size (Vehtari et al. 2021).",
    [
        "Foreman-Mackey, Hogg, Lang and Goodman (2013). "
        "Publications of the Astronomical Society of the Pacific 125, 306–312.",
        "Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021). Bayesian Analysis 16, 667–718.",
    ],
)


def _cell(column: str, x: float) -> str:
    if column == "rhat":
        return three_decimals(x)
    return number(x, 3 if column in ("sd", "ess") else 4)


FIT = Shown(
    "fit",
    "The best fit and the posterior, with 95 % limits",
    by_output=False,
    headings={
        "best_low": "from",
        "best_high": "to",
        "low": "2.5 %",
        "high": "97.5 %",
        "ess": "ESS",
        "rhat": "R-hat",
    },
    cell=_cell,
)


class BestFit(Analysis):
    """What the fit found, before the study began."""

    tables = (
        FIT,
        Shown("posterior", by_output=False),
        Shown("predictive", by_output=False),
        Shown("marginals", by_output=False),
    )
    working_order = 80

    def whole(self, earlier: Mapping[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
        """The fit's own tables, if there is one."""
        if self.evidence.fit is None:
            return {}
        return {name: getattr(self.evidence.fit, field) for name, field in _FIELDS.items()}

    @classmethod
    def figures(cls, result: Saved, output: str) -> Iterator[Drawing]:
        """The data beside the fitted model, and the posterior."""
        from ensemble.display.figures import fit

        if not output and "fit" in result.tables:
            for kind, draw in fit.figures(result.tables, tables.symbols_of(result)):
                yield Drawing(kind, draw)

    @classmethod
    def how_it_was_done(cls, result: Saved) -> Iterator[Cited]:
        """The search and the sampler."""
        if "fit" in result.tables:
            yield _METHOD


def how_to_read(log_likelihood: float, converged: bool, sampled: bool = True) -> str:
    """The sentences that go with a fit's table."""
    text = (
        f"The best fit has a log-likelihood of {log_likelihood:.6f}, and its limits are from the "
        "profile likelihood."
    )
    if not sampled:
        return text if converged else f"{text} It has NOT converged on the data."
    outcome = "converged" if converged else "NOT converged"
    return f"{text} The other columns describe the posterior, which has {outcome}."
