"""The tables of [economics], for one place or for districts."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from ensemble.display.decision import TIES_WITH
from ensemble.economics import acceptability, allocation, information
from ensemble.economics.allocation import Allocation, Knapsack
from ensemble.economics.frontier import Frontier, frontier, with_ties
from ensemble.formats.tables.district_table import ALL, NAME
from ensemble.queries.experiment_keys import Economics
from ensemble.sensitivity.method import joined
from ensemble.study.stakes import Stakes

MOST_REALLOCATED = 1024  # draws, in each of which the budget is allocated anew
_IN_THE_PLANE = 200  # draws that its figure shows
_BUDGETS = 25  # at even steps, from the cheapest plan to the most effective
FURTHER = 1.1, 1.25, 1.5, 2  # times the budget
NO_DRAW = "No draw has a cost and a burden in every strategy"
TOO_SMALL = "The budget is too small for any plan"


def tables(
    stakes: Stakes, keys: Economics, *, districts: Mapping[str, str] | None, seed: int
) -> dict[str, pd.DataFrame]:
    """`districts` has each one's reason for having no study, or "". One place has None."""
    reasons = dict(districts or {ALL: ""})
    counts = dict(zip(stakes.places, stakes.counted.sum(0).tolist(), strict=True))
    reasons |= {place: NO_DRAW for place in counts if not counts[place]}
    total = len(stakes.cost)
    valued = stakes.of_places([k for k, place in enumerate(stakes.places) if counts[place]])

    blocks = []
    for place, reason in reasons.items():
        rows = pd.DataFrame({"strategy": stakes.strategies, "draws": 0, "note": reason})
        if not reason:
            own = valued.of_places([valued.places.index(place)])
            rows = _strategies(own, keys).assign(note=_left_out(counts[place], total))
        blocks.append(rows.assign(**{NAME: place}))
    if not valued.places:
        return {"economics": _economics(blocks, keys, has_districts=bool(districts))}

    country = valued.summed(ALL)
    if districts:
        blocks.append(_strategies(country, keys).assign(**{NAME: ALL}, note=_gaps(valued, reasons)))
    made = {"economics": _economics(blocks, keys, has_districts=bool(districts))}
    made["plane"] = _plane(country)
    if keys.budget is not None:
        made |= _within_budget(valued, keys.budget, reasons)
    elif districts and keys.threshold is not None:
        made["allocation"] = _by_threshold(valued, keys.threshold, reasons)
    if total > 1:
        made["acceptability"] = _curves(country, keys.threshold)
        deciding = valued.filled() if "allocation" in made else country
        threshold = _threshold_of_information(deciding, keys, made["acceptability"])
        made["information"] = _information(deciding, threshold, seed)
    return made


def with_third_ranking(
    made: Mapping[str, pd.DataFrame], keys: Economics
) -> dict[str, pd.DataFrame]:
    """Any comparison of local and global, with each parameter's value of information too."""
    if not {"comparison", "information"} <= made.keys():
        return {}
    table = made["comparison"].copy()
    worth = made["information"].set_index("parameter")["value"]
    worth = worth[worth.index.isin(table["parameter"])]
    ranks = worth[worth > 0].rank(ascending=False, method="min")
    parameters = table["parameter"].where(table["output"].isin(keys.outputs))
    place = list(table).index("global_rank") + 1
    table.insert(place, "information_rank", parameters.map(ranks).astype(float))
    table.insert(place, "information", parameters.map(worth).astype(float))
    return {"comparison": table}


# The strategies in one place.


def _strategies(stakes: Stakes, keys: Economics) -> pd.DataFrame:
    """A row for each strategy, of stakes that have one place and no gaps."""
    costs, burdens = stakes.cost[:, 0], stakes.burden[:, 0]
    cost, burden = costs.mean(0), burdens.mean(0)
    extra, averted = with_ties(cost) - cost[0], burden[0] - with_ties(burden)
    standings = frontier(cost, burden)
    buys = (averted > 0) & (extra >= 0)  # any other ratio would mislead
    table = pd.DataFrame(
        {
            "strategy": stakes.strategies,
            "cost": cost,
            "burden": burden,
            "extra_cost": extra,
            "averted": averted,
            "acer": extra / np.where(buys, averted, np.nan),
            "icer": standings.icer,
            "standing": standings.standing,
            "draws": len(costs),
            "why": list(_why(stakes.strategies, standings, extra=extra, averted=averted)),
        }
    )
    if keys.threshold is not None:
        judged = acceptability.at_threshold(costs, burdens, keys.threshold)
        table["net_benefit"] = keys.threshold * averted - extra
        table["choice"] = np.where(table.index == judged.choice, "yes", "")
        if len(costs) > 1:
            table["best"], table["expected_loss"] = judged.best, judged.loss
    return table


def _why(
    names: list[str], standings: Frontier, *, extra: np.ndarray, averted: np.ndarray
) -> Iterator[str]:
    """For each strategy, what beats it or ties with it, and what is unusual about it."""
    for k, beaten_by in enumerate(standings.beaten_by):
        clauses = []
        if standings.twin[k] != k:
            clauses.append(f"{TIES_WITH} {names[standings.twin[k]]}")
        elif k and averted[k] == 0:
            clauses.append(f"does no more good than {names[0]}")
        if averted[k] < 0:
            clauses.append("does harm")
        if extra[k] < 0:
            clauses.append("saves money")
        rivals = [names[rival] for rival in beaten_by]
        if len(rivals) == 1:
            clauses.append(f"{rivals[0]} does as well or better for no more")
        elif rivals:
            clauses.append(f"a blend of {rivals[0]} and {rivals[1]} does better for as much")
        yield "; ".join(clauses)


def _left_out(count: int, total: int) -> str:
    if count == total:
        return ""
    return f"{total - count:,} of {total:,} draws lack a value in some strategy, and are left out"


def _gaps(valued: Stakes, reasons: Mapping[str, str]) -> str:
    lacking, gaps = sum(map(bool, reasons.values())), (~valued.counted).any(1).sum()
    return joined(
        f"The sum is without {lacking:,} of the districts, which have no values" if lacking else "",
        f"In {gaps:,} draws, a district that lacks a value counts with its mean" if gaps else "",
    )


def _economics(blocks: list[pd.DataFrame], keys: Economics, *, has_districts: bool) -> pd.DataFrame:
    numbers = ["cost", "burden", "extra_cost", "averted", "acer", "icer"]
    columns = ["strategy", *numbers, "standing", "net_benefit", "best", "expected_loss"]
    texts = ["standing", "choice", "why", "note"]
    table = pd.concat(blocks, ignore_index=True).reindex(
        columns=[NAME, *columns, "draws", *texts[1:]]
    )
    table[texts] = table[texts].astype(object).where(table[texts].notna(), "")
    if keys.benefit:
        table.insert(len(columns) + 1, "benefit", -table["burden"])
    return table if has_districts else table.drop(columns=NAME)


def _plane(country: Stakes) -> pd.DataFrame:
    rows = np.random.default_rng(0).permutation(len(country.cost))[:_IN_THE_PLANE]
    cost, burden = country.cost[rows, 0], country.burden[rows, 0]
    return pd.DataFrame(
        {
            "strategy": np.repeat(country.strategies, len(rows)),
            "extra_cost": (cost - cost[:, :1]).T.ravel(),
            "averted": (burden[:, :1] - burden).T.ravel(),
        }
    )


def _curves(country: Stakes, given: float | None) -> pd.DataFrame:
    cost, burden = country.cost[:, 0], country.burden[:, 0]
    blocks = []
    for threshold in acceptability.thresholds(cost.mean(0), burden.mean(0), given):
        judged = acceptability.at_threshold(cost, burden, threshold)
        columns = {"threshold": threshold, "strategy": country.strategies, "best": judged.best}
        rows = pd.DataFrame(columns | {"expected_loss": judged.loss})
        blocks.append(rows.assign(choice=np.where(rows.index == judged.choice, "yes", "")))
    return pd.concat(blocks, ignore_index=True)


# A strategy for each place.


def _within_budget(
    valued: Stakes, budget: float, reasons: Mapping[str, str]
) -> dict[str, pd.DataFrame]:
    whole = valued.filled()
    knapsack = Knapsack(whole.cost.mean(0), whole.burden.mean(0))
    best = knapsack.best(budget)
    by_budget = _by_budget(knapsack, whole, budget, best)
    if best is None:
        rows = pd.DataFrame({NAME: list(reasons), "strategy": ""})
        rows = rows.assign(cost=np.nan, averted=np.nan, chosen=np.nan, note=TOO_SMALL)
        return {"allocation": rows, "by_budget": by_budget}
    draws = np.random.default_rng(0).permutation(len(whole.cost))[:MOST_REALLOCATED]
    agrees, stopped = allocation.agreement(
        whole.cost[draws], whole.burden[draws], budget, best.plan
    )
    counted = valued.counted[draws]
    chosen = (agrees & counted).sum(0) / np.where(counted.any(0), counted.sum(0), np.nan)
    caveats = []
    if best.shortfall:
        caveats.append(f"Many plans all but tie, and one may do up to {best.shortfall:.2g} better")
    if stopped:
        caveats.append(f"In {stopped:,} draws the search was stopped among plans that all but tie")
    notes = {place: reason or joined(*caveats) for place, reason in reasons.items()}
    return {"allocation": _allocation(whole, best.plan, chosen, notes), "by_budget": by_budget}


def _by_threshold(valued: Stakes, threshold: float, reasons: Mapping[str, str]) -> pd.DataFrame:
    each = (valued.of_places([k]) for k in range(len(valued.places)))
    judged = [acceptability.at_threshold(x.cost[:, 0], x.burden[:, 0], threshold) for x in each]
    plan = np.array([one.choice for one in judged])
    chosen = np.array([one.best[one.choice] for one in judged])
    return _allocation(valued.filled(), plan, chosen, reasons)


def _allocation(
    whole: Stakes, plan: np.ndarray, chosen: np.ndarray, reasons: Mapping[str, str]
) -> pd.DataFrame:
    cost, burden, places = whole.cost.mean(0), whole.burden.mean(0), np.arange(len(plan))
    columns = {
        "strategy": np.array(whole.strategies)[plan],
        "cost": cost[places, plan],
        "averted": burden[:, 0] - burden[places, plan],
        "chosen": chosen if len(whole.cost) > 1 else np.nan,
    }
    table = pd.DataFrame(columns, whole.places).reindex(list(reasons)).fillna({"strategy": ""})
    return table.assign(note=list(reasons.values())).rename_axis(NAME).reset_index()


def _by_budget(
    knapsack: Knapsack, whole: Stakes, given: float, best: Allocation | None
) -> pd.DataFrame:
    """The best plan's totals at many budgets, and what each buys beyond the given one."""
    least, most = (knapsack.totals(x)[0] for x in (knapsack.cheapest, knapsack.most_effective))
    budgets = np.union1d(np.linspace(least, most, _BUDGETS), given * np.array([1, *FURTHER]))
    places = np.arange(len(whole.places))
    rows = []
    for budget in budgets.tolist():
        if (found := best if budget == given else knapsack.quickly(budget)) is not None:
            cost, burden = knapsack.totals(found.plan)
            by_draw = whole.cost[:, places, found.plan].sum(1)
            overrun = np.mean((by_draw > budget) & ~np.isclose(by_draw, budget, 1e-9, 0))
            rows.append({"budget": budget, "cost": cost, "burden": burden, "overrun": overrun})
    table = pd.DataFrame(rows)
    table.insert(3, "averted", knapsack.burden[:, 0].sum() - table["burden"])
    # Against the given budget's plan or, if there is none, the cheapest.
    base = table[table["budget"] >= given].iloc[0]
    further = (table["averted"] - base["averted"]).where(table["budget"] > base["budget"])
    table.insert(4, "further", further)
    table.insert(5, "icer", (table["cost"] - base["cost"]) / further.where(further > 0))
    return table


# What to measure.


def _threshold_of_information(deciding: Stakes, keys: Economics, curves: pd.DataFrame) -> float:
    """The given one; or that which the budget implies; or the ICER where the choice is hardest."""
    if keys.threshold is not None:
        return keys.threshold
    cost, burden = deciding.cost.mean(0), deciding.burden.mean(0)
    if keys.budget is not None and (
        implied := Knapsack(cost, burden).implied_threshold(keys.budget)
    ):
        return implied
    least_loss = curves.groupby("threshold")["expected_loss"].min()
    icers = frontier(cost.sum(0), burden.sum(0)).icer
    at_icers = least_loss[np.isclose(least_loss.index.to_numpy()[:, None], icers, 1e-9, 0).any(1)]
    return float(at_icers.idxmax() if len(at_icers) else least_loss.index[len(least_loss) // 2])


def _information(deciding: Stakes, threshold: float, seed: int) -> pd.DataFrame:
    benefit = -(threshold * deciding.burden + deciding.cost)
    every, some = information.values(benefit, deciding.known, seed)
    ranked = sorted(some.items(), key=lambda item: -item[1].value)
    rows = [{"parameter": name, **worth._asdict()} for name, worth in [(ALL, every), *ranked]]
    table = pd.DataFrame(rows).rename(columns={"changes": "changes_choice"})
    if len(deciding.places) == 1:
        shares = information.shares_of_the_gap(benefit[:, 0], deciding.known)
        table["share_of_gap"] = table["parameter"].map(shares).astype(float)
    return table.assign(threshold=threshold)
