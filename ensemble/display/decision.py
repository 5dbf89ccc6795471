"""A decision in three sentences: what to fund, how sure that is, and what to measure first."""

from collections.abc import Iterator

import pandas as pd

from ensemble.display.money import Units, amount
from ensemble.display.sentences import Sentence, unnamed
from ensemble.formats.tables.district_table import ALL, NAME
from ensemble.sensitivity.comparison import percent
from ensemble.storage.saved_result import Saved

TIES_WITH = "ties with"  # begins the `why` of a strategy that is the twin of an earlier one
_NAMED = 6  # districts, up to which a plan names each
_KINDS = 4  # strategies that a sentence names
_NOTHING = 1e-9  # of the costs: information that is worth less is only rounding


def _and(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def _share(x: float) -> str:
    return percent(x, decimals=0)


def whole_country(result: Saved) -> pd.DataFrame:
    """The strategies of the one place, or those of all districts together."""
    table = result.tables["economics"]
    return table[table[NAME] == ALL] if NAME in table else table


class Decision:
    """The words for a result that has [economics]."""

    def __init__(self, result: Saved) -> None:
        self.result, self.tables, self.units = result, result.tables, Units.of(result)
        keys = result.manifest["experiment"]["economics"]
        self.threshold, self.budget = keys.get("threshold"), keys.get("budget")
        self.outcome = keys.get("burden") or keys["benefit"]
        self.has_districts = "districts" in result.manifest
        self.rows = whole_country(result).set_index("strategy")

    def sentences(self) -> list[Sentence]:
        """All three, or as many as the study can give."""
        if not self.rows["cost"].notna().any():
            return [
                unnamed("No draw has a cost and a burden in every strategy, so none is chosen.")
            ]
        if "information" not in self.tables:
            unsure = "Nothing has a range, so the study cannot say how sure that is."
            return [unnamed(self._what_to_fund()), unnamed(unsure)]
        return [unnamed(self._what_to_fund()), unnamed(self._how_sure()), self._what_to_measure()]

    @property
    def plan(self) -> pd.DataFrame:
        """The places that are given a strategy, if there is a plan."""
        table = self.tables.get("allocation", pd.DataFrame({"strategy": []}))
        return table[table["strategy"] != ""]

    def _each(self, worth: float) -> str:
        units = self.units
        return f"{units.of_burden} {units.averted} are worth {units.money(worth)} each"

    def _effect(self, averted: float) -> str:
        unit = self.units.of_burden
        if not averted:
            return f"leaves {unit} unchanged"
        helps, harms = ("gains", "loses") if self.units.is_benefit else ("averts", "adds")
        return f"{helps if averted > 0 else harms} {amount(abs(averted))} {unit}"

    # What to fund.

    def _what_to_fund(self) -> str:
        money = self.units.money
        if self.budget is not None and not len(self.plan):
            least = self.tables["by_budget"]["cost"].min()
            return (
                f"The budget of {money(self.budget)} is too small for any plan: the cheapest "
                f"costs {money(least)}."
            )
        if self.budget is not None:
            return f"With a budget of {money(self.budget)}, {self._the_plan()}."
        if len(self.plan):
            return f"If {self._each(self.threshold)}, {self._the_plan()}."
        if self.threshold is None:
            return self._at_each_threshold()
        name = self.rows.index[self.rows["choice"] != ""][0]
        if name == self.rows.index[0]:
            return f"Keep to {name}: no other strategy does better if {self._each(self.threshold)}."
        return (
            f"Fund {name}: against {self.rows.index[0]}, it {self._bargain(name)}, which is the "
            f"best buy if {self._each(self.threshold)}."
        )

    def _bargain(self, name: str) -> str:
        extra, averted = self.rows["extra_cost"][name], self.rows["averted"][name]
        if extra < 0:
            link = "and" if averted >= 0 else "but"
            return f"{self._effect(averted)} {link} saves {self.units.money(-extra)}"
        price = f"for {self.units.money(extra)} more" if extra else "at no further cost"
        return f"{self._effect(averted)} {price}"

    def _the_plan(self) -> str:
        plan, reference = self.plan, self.rows.index[0]
        cost = self.units.money(plan["cost"].sum())
        funded = plan[plan["strategy"] != reference]
        if not len(funded):
            everywhere = " in every district" if self.has_districts else ""
            return f"keep to {reference}{everywhere}, which costs {cost}"
        effect = f"that costs {cost}, and {self._effect(plan['averted'].sum())}"
        if not self.has_districts:
            return f"fund {funded['strategy'].iloc[0]}: {effect}"
        by_strategy = funded.groupby("strategy", sort=False)[NAME].agg(list)
        by_strategy = by_strategy.iloc[(-by_strategy.map(len)).argsort(kind="stable")]
        if len(plan) <= _NAMED:
            parts = [f"{name} in {_and(places)}" for name, places in by_strategy.items()]
        else:
            parts = [f"{name} in {len(x):,}" for name, x in by_strategy.head(_KINDS).items()]
            parts[0] += f" of the {len(plan):,} districts"
            if others := by_strategy.iloc[_KINDS:].map(len).sum():
                parts.append(f"other strategies in {others:,}")
        listed = ", ".join(parts[:-1]) + (", and " if parts[:-1] else "") + parts[-1]
        rest = " only" if len(funded) < len(plan) else ""
        return f"fund{rest} {listed}: {effect}"

    def _frontier(self) -> pd.DataFrame:
        on_it = self.rows[self.rows["standing"] == "frontier"]
        return on_it[~on_it["why"].str.startswith(TIES_WITH)].sort_values("cost")

    def _at_each_threshold(self) -> str:
        first, *others = (path := self._frontier()).index
        everywhere = " in every district" if self.has_districts else ""
        if not others:
            verb = "Keep to" if first == self.rows.index[0] else "Fund"
            return (
                f"{verb} {first}{everywhere}, whatever the threshold: no other strategy costs less "
                "or does more good."
            )
        limits = [self.units.money(x) for x in path["icer"].iloc[1:]]
        spans = [f"{name} from {limit}" for name, limit in zip(others, limits, strict=True)]
        return (
            f"What to fund{everywhere} depends on how much {self.units.of_burden} "
            f"{self.units.averted} are worth, each: {first} below {limits[0]}, then {_and(spans)}."
        )

    # How sure.

    def _how_sure(self) -> str:
        draws = f"{self.rows['draws'].max():,.0f}"
        if self.budget is not None and not len(self.plan):
            return self._if_too_small()
        if len(self.plan):
            return self._how_sure_of_the_plan(draws)
        threshold = self.tables["information"]["threshold"].iloc[0]
        curves = self.tables["acceptability"]
        if self.threshold is None and len(self._frontier()) == 1:
            chosen = curves[curves["strategy"] == self._frontier().index[0]]["best"]
            return f"It is the best in at least {_share(chosen.min())} of the {draws} draws."
        rows = curves[curves["threshold"] == threshold].set_index("strategy")
        name = rows.index[rows["choice"] != ""][0]
        text = f"is the best in {_share(rows['best'][name])} of the {draws} draws"
        rivals = rows["best"].drop(name)
        if rivals.max() > 0:
            text += f", and {rivals.idxmax()} in {_share(rivals.max())}"
        if self.threshold is None:
            return f"The choice is hardest at {self.units.money(threshold)}, where {name} {text}."
        if rivals.max() > 0:
            loss = self.units.money(rows["expected_loss"][name])
            text += f"; the expected loss from choosing wrongly is {loss}"
        return f"That choice {text}."

    def _if_too_small(self) -> str:
        text = "That is its mean cost over the draws"
        overrun = self.tables["by_budget"]["overrun"].iloc[0]
        return f"{text}, and in {_share(overrun)} of them it costs more." if overrun else f"{text}."

    def _how_sure_of_the_plan(self, draws: str) -> str:
        chosen = self.plan.set_index(NAME)["chosen"]
        if not self.has_districts:
            text = f"That is the best choice within the budget in {_share(chosen.iloc[0])} of draws"
        elif chosen.min() == 1:
            text = "Every district's choice holds in all the draws"
        else:
            text = (
                f"On average a district's choice holds in {_share(chosen.mean())} of the draws, "
                f"and that for {chosen.idxmin()} least often ({_share(chosen.min())})"
            )
        if self.budget is None:
            return f"{text}."
        by_budget = self.tables["by_budget"]
        overrun = by_budget[by_budget["budget"] == self.budget]["overrun"].iloc[0]
        if not overrun:
            return f"{text}; the plan keeps within the budget in all {draws}."
        return f"{text}; the plan's cost goes over the budget in {_share(overrun)} of them."

    # What to measure.

    def _what_to_measure(self) -> Sentence:
        table, money = self.tables["information"], self.units.money
        every, some = table.iloc[0], table.iloc[1:]
        valued = "" if self.threshold is not None else f", if {self._each(every['threshold'])}"
        if every["value"] <= _NOTHING * self.rows["cost"].abs().max():
            return unnamed(f"No measurement would change what is best within the ranges{valued}.")
        if not len(some) or some["value"].iloc[0] <= 0:
            return unnamed(
                "No parameter would change the choice on its own, but knowing them all is worth "
                f"{money(every['value'])}{valued}."
            )
        top = some.iloc[0]
        close = some[(some["value"] >= top["low"]) & (some["value"] > 0)]["parameter"].iloc[1:2]
        text, _ = unnamed(
            f" first: to know it is worth {money(top['value'])}, and to know everything "
            f"{money(every['value'])}{valued}"
        )
        also = "; \0 is about as valuable" if len(close) else ""
        return f"Measure \0{text}{also}.", [top["parameter"], *close]

    def why_the_rankings_differ(self) -> Iterator[Sentence]:
        """The parameter that moves the output most, beside the one that could move the choice."""
        comparison = self.tables.get("comparison", pd.DataFrame())
        if self.has_districts or "information_rank" not in comparison:
            return
        rows = comparison[comparison["output"] == self.outcome].set_index("parameter")
        if not rows[["global_rank", "information_rank"]].notna().any().all():
            return
        moving, deciding = (str(rows[x].idxmin()) for x in ("global_rank", "information_rank"))
        if moving == deciding:
            yield "\0 moves \0 most, and is also the most worth measuring.", [moving, self.outcome]
            return
        worth = self.tables["information"].set_index("parameter").fillna({"share_of_gap": 0})
        gap, changes = worth["share_of_gap"].map(_share), worth["changes_choice"].map(_share)
        yield (
            "\0 moves \0 most, but \0 is worth more to measure. A choice turns on the gaps between "
            f"strategies, in cost too: \0 explains {gap[deciding]} of how the gap between the best "
            f"two varies, and knowing it changes the choice in {changes[deciding]} of the draws. "
            f"For \0 those are {gap[moving]} and {changes[moving]}.",
            [moving, self.outcome, deciding, deciding, moving],
        )
