"""From the local ranking to the global one in steps, and which step moves each parameter."""

from collections.abc import Container, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ensemble.sensitivity import distributions
from ensemble.sensitivity.method import Estimates, Response, Rows, joined
from ensemble.sensitivity.methods import local
from ensemble.sensitivity.parameter_space import Space

FLOOR = 0.01  # added to every share, so that sampling noise in small ones names no cause
LEAST_STEP = 1.25  # a step must change a share by this factor to be named as the cause
_NEGLIGIBLE = FLOOR / 10  # a share; also the floor when the first step is tried again
_LEAST_FIRST_ORDER = 0.05  # first-order indices are divided by their sum, or at least by this
_LEAST_SHARE = 1e-9  # an explanation never gives a share as none
# Two sizes share a rank if they differ by no more than the sum of:
_ROUNDING = 1e-8  # of the greater one
_ROUNDING_OF_ALL = 1e-13  # of the greatest of all
# For each step, the cause and its words when a share rises, and when it falls.
_RANGE = (
    ("wide range", "its range is wide for its baseline, compared with the others"),
    ("narrow range", "its range is narrow for its baseline, compared with the others"),
)
_DEPENDENCE = (
    ("dependence", "the way the parameters vary together adds to its effect, or offsets theirs"),
    ("dependence", "the way the parameters vary together offsets its effect, or adds to theirs"),
)
_BASELINE = (
    ("untypical baseline", "it matters more across the ranges than at the baseline"),
    ("untypical baseline", "it matters less across the ranges than at the baseline"),
)
_INTERACTIONS = (
    ("interactions", "much of its effect comes together with other parameters"),
    ("interactions", "other parameters gain more from acting together than it does"),
)
_EITHER = (
    ("dependence or interactions", "much of its effect shows only once others are known"),
    ("dependence or interactions", "other parameters explain much of what it does"),
)


def share_column(columns: Container[str]) -> str:
    """The column that gives the global rank: the total index, or else the Shapley effect."""
    return "ST" if "ST" in columns else "effect"


def estimate(space: Space, response: Response, at_baseline: Rows, shares: Rows) -> Iterator[Rows]:
    """The rows of `comparison` and `agreement`, from those of the local and a variance method."""
    value = float(response.solutions["baseline"].value[0, 0])
    draws = Draws(
        value=response.solutions["gradients"].value,
        slopes=response.slopes("gradients", list(space.factors)),
        inputs=response.inputs("draws"),
    )
    estimates = {
        name: np.asarray(shares.columns[name]) for name in ("S1", share_column(shares.columns))
    }
    if "effect" in estimates and "low" in shares.columns:
        estimates |= {name: np.asarray(shares.columns[name]) for name in ("low", "high")}
    table = compare(space, value, response.slopes("baseline", space.names)[0], draws, estimates)
    names, notes = (np.asarray(at_baseline.columns[key]) for key in ("parameter", "note"))
    distinct = dict.fromkeys(notes[np.isin(names, list(space.factors))])
    note = joined(str(shares.note), *(f"at the baseline: {text}" for text in distinct if text))
    yield Rows(table="comparison", columns={"parameter": list(space.groups), **table}, note=note)
    yield Rows(table="agreement", columns=agreement(table))


def ranks(size: np.ndarray, method: str = "min") -> np.ndarray:
    """1 for the largest. Sizes that are equal but for rounding share a rank."""
    if not np.isfinite(size).all():
        return np.full(len(size), np.nan)
    order = np.argsort(-size)
    rounding = _ROUNDING * np.abs(size[order][:-1]) + _ROUNDING_OF_ALL * np.abs(size).max()
    apart = -np.diff(size[order]) > rounding
    tiers = np.concatenate([[0], np.cumsum(apart)])
    rank = np.empty(len(size))
    first, last = np.searchsorted(tiers, tiers) + 1, np.searchsorted(tiers, tiers, "right")
    rank[order] = {"min": first, "max": last, "average": (first + last) / 2}[method]
    return rank


def possible_ranks(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The best and the worst rank that each of these intervals allows."""
    above = low > high[:, None]
    return 1 + above.sum(1), len(low) - above.sum(0)


def grouped(space: Space, x: np.ndarray) -> np.ndarray:
    """A group's index is the root of the sum of its factors' squares, along the last axis."""
    factor_of = {i: k for k, members in enumerate(space.factors.values()) for i in members}
    by_group = [
        x[..., sorted({factor_of[i] for i in members})] for members in space.groups.values()
    ]
    merged = [g[..., 0] if g.shape[-1] == 1 else np.linalg.norm(g, axis=-1) for g in by_group]
    return np.stack(merged, axis=-1)


class Draws(NamedTuple):
    """The independent draws."""

    value: np.ndarray  # [draw, 1]
    slopes: np.ndarray  # [draw, factor]
    inputs: np.ndarray  # [draw, parameter]


def _widths(space: Space, baseline: np.ndarray, slopes: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Each parameter's standard deviation, taken in ln p and scaled back if log-distributed."""
    marginals = space.distributions.values()
    logged = np.array([distributions.is_logarithmic(marginal) for marginal in marginals])
    scale = np.where(logged, baseline, 1)
    widths = scale * [distributions.deviation(marginal) for marginal in marginals]
    if space.given:
        return np.asarray(x.std(0))
    # Constraints narrow and correlate their parameters, which only the draws can show.
    for tie in space.ties:
        tied = list(tie.members)
        moves = scale[tied] * np.log(x[:, tied], out=x[:, tied], where=logged[tied])
        widths[tied] = moves.std(0)
        if apart := np.linalg.norm(widths[tied] * slopes[tied]):
            widths[tied] *= (moves * slopes[tied]).sum(1).std() / apart
    return widths


def compare(
    space: Space, value: float, slopes: np.ndarray, draws: Draws, estimates: Estimates
) -> Estimates:
    """The columns of the comparison. `value` and `slopes` [parameter] are at the baseline."""
    baseline = np.array([space.model.quantities[name].value for name in space.names])
    whole = draws.inputs[np.isfinite(draws.inputs).all(1)] if space.given else draws.inputs
    plain, each = (
        local.index(np.array(value), slopes, x)
        for x in (baseline, _widths(space, baseline, slopes, whole))
    )
    # An array's elements are scaled together in its local index, but are drawn independently.
    plain = grouped(space, space.summed(plain))
    weighted = grouped(space, np.sign(space.summed(each)) * np.sqrt(space.summed(each**2)))
    firsts = [members[0] for members in space.factors.values()]
    levels = np.where(
        [name in space.distributions for name in space.factors], draws.inputs[:, firsts], 1
    )
    key = share_column(estimates)
    first, total = estimates["S1"], estimates[key]
    shares = np.array(
        [
            _shares(plain**2),
            _shares(weighted**2),
            _shares(first, least=_LEAST_FIRST_ORDER),
            _shares(total),
        ]
    )
    before, after = ranks(np.abs(plain)), ranks(total)
    path = shares
    steps = [_RANGE, _BASELINE, _INTERACTIONS]
    if space.dependence:
        path = np.insert(shares, 2, _shares(_linear_first_order(space, each, whole)), axis=0)
        steps = [_RANGE, _DEPENDENCE, _BASELINE, _EITHER]
    causes = [
        _cause(before=old, after=new, shares=by_step, steps=steps)
        for old, new, by_step in zip(before, after, path.T, strict=True)
    ]
    if "low" in estimates:  # a move that the intervals leave open has no cause to name
        best, worst = possible_ranks(estimates["low"], estimates["high"])
        unsure = (best <= before) & (before <= worst) & (before != after)
        causes = [("", "") if left else cause for cause, left in zip(causes, unsure, strict=True)]
    return {
        "local_index": plain,
        "local_rank": before,
        key: total,
        "global_rank": after,
        "cause": np.array([cause for cause, _ in causes], object),
        "weighted_index": weighted,
        "weighted_rank": ranks(np.abs(weighted)),
        **local.spread(
            grouped(space, local.index(draws.value, draws.slopes, levels)),
            grouped(space, draws.slopes),
        ),
        "S1": first,
        "S1_rank": ranks(first),
        **{f"{k}_share": x for k, x in zip(("local", "weighted", "S1", key), shares, strict=True)},
        "explanation": np.array([words for _, words in causes], object),
    }


def _linear_first_order(space: Space, weighted: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Each group's first-order variance if the output were linear, and the draws as they are."""
    x = (x - x.mean(0)) / np.maximum(x.std(0), 1e-300)
    correlation = x.T @ x / len(x)
    moves = correlation @ weighted
    inverses = ((g, np.linalg.pinv(correlation[np.ix_(g, g)])) for g in space.groups.values())
    return np.array([moves[group] @ inverse @ moves[group] for group, inverse in inverses])


def _shares(size: np.ndarray, least: float = 1e-300) -> np.ndarray:
    """`least` keeps noise from being blown up where all first-order indices are near 0."""
    size = np.maximum(size, 0)
    return size / np.maximum(size.sum(), least)


def _cause(
    before: float, after: float, shares: np.ndarray, steps: Sequence[Sequence[tuple[str, str]]]
) -> tuple[str, str]:
    if not np.isfinite([before, after, *shares]).all() or before == after:
        return "", ""
    change = np.diff(np.log(shares + FLOOR))
    direction = int(np.sign(before - after))
    moves = f"{'Rises' if direction > 0 else 'Falls'} from rank {before:.0f} to {after:.0f}"
    step = int(np.argmax(direction * change))
    if direction * change[step] < np.log(LEAST_STEP):
        # The first step is the least noisy, so it can be judged on smaller shares.
        step = 0
        change = np.diff(np.log(shares + _NEGLIGIBLE))
    if max(shares[0], shares[-1]) < _NEGLIGIBLE:
        return "negligible", f"{moves}, but is negligible either way."
    if direction * change[step] < np.log(LEAST_STEP):
        return "others moved", f"{moves}, as others move past it."
    if_rising, if_falling = steps[step]
    cause, words = if_falling if direction < 0 else if_rising
    start, end = (percent(max(x, _LEAST_SHARE)) for x in shares[step : step + 2])
    return cause, f"{moves}: {words} (its share goes from {start} to {end})."


def percent(share: float, decimals: int = 1) -> str:
    """A share in words. Rounding never makes it none or all."""
    least = 10.0**-decimals
    if share in (0, 1):
        return f"{100 * share:.0f} %"
    if 0 < 100 * share < least or 100 - least < 100 * share < 100:
        return f"under {least:g} %" if share < 0.5 else f"over {100 - least:g} %"
    return f"{100 * share:.{decimals}f} %"


def agreement(table: Estimates) -> Estimates:
    """How well each step's ranking agrees with the global one.

    The top-down coefficient (Iman and Conover 1987) weighs the first ranks most.
    """
    steps = {
        "local": np.abs(table["local_index"]),
        "weighted": np.abs(table["weighted_index"]),
        "median over draws": np.abs(table["index_median"]),
        "first order": table["S1"],
    }

    def savage(size: np.ndarray) -> np.ndarray:
        scores = np.cumsum(1 / np.arange(len(size), 0, -1))[::-1]
        low, high = ranks(size, "min"), ranks(size, "max")
        return np.array(
            [scores[int(a) - 1 : int(b)].mean() for a, b in zip(low, high, strict=True)]
        )

    def correlations(size: np.ndarray) -> tuple[float, float]:
        pair = size, table[share_column(table)]
        if not all(np.ptp(ranks(x)) > 0 for x in pair):
            return np.nan, np.nan
        plain = np.corrcoef([ranks(x, "average") for x in pair])[0, 1]
        return plain, np.corrcoef([savage(x) for x in pair])[0, 1]

    spearman, top_down = np.array([correlations(size) for size in steps.values()]).T
    return {"step": np.array(list(steps), object), "spearman": spearman, "top_down": top_down}
