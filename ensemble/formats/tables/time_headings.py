"""What a column's heading says of time, in each language whose dates are read."""

import re
from typing import NamedTuple

from ensemble.formats.tables.cells import decomposed

# Without accents. Where a heading names several, as year_week does, the first here is meant.
_UNITS = {
    "date": "dates?|datum|fecha|data|datetime|timestamp|日期|日付",
    "day": "days?|doy|yday|jours?|tage?|dias?|giorn[oi]|日",
    "week": "(?:year|yr|epi|iso|mmwr|cdc)?(?:weeks?|wk)(?:no|num|number)?|semaines?|semanas?"
    "|(?:kalender|melde)?wochen?|kw|settiman[ae]|周|週",
    "month": "(?:year|yr)?(?:months?|mon)|mois|mes|meses|monate?|mes[ei]|月",
    "quarter": "(?:year|yr)?(?:quarters?|qtr)|trimestr[ei]s?|quartale?",
    "year": "(?:epi|iso|mmwr|cdc)?(?:years?|yr)|annees?|ans?|anos?|(?:melde)?jahre?|ann[oi]|年",
    "period": "period(?:id|name|code)?|periode|periodo|zeitraum|pe",
    "time": "t|times?|temps|tiempo|tempo|zeit|hours?|minutes?|seconds?|steps?|generations?",
}
_ABOUT_TIME = (
    "of|in|de|du|del|the|no|nr|n|num|number|id|code|name|epi|epid|epidemiolog.*|iso|mmwr|cdc"
    "|calendar|report.*|onset|start.*|end.*|since|elapsed"
)
_LONGEST = 200  # characters of a heading that are read

# How strongly a heading speaks of time.
HAS_A_TIME_WORD = 1
BEGINS_WITH_TIME = 2
ONLY_OF_TIME = 3


class Heading(NamedTuple):
    """A heading, read for what it says of time."""

    unit: str  # a key of _UNITS, or "" if it says nothing
    strength: int  # one of the three above, or 0
    is_mmwr: bool


def words_of(heading: str) -> list[str]:
    """The heading's words, in lower case and without accents."""
    text = decomposed(heading[:_LONGEST])
    return re.findall(r"[^\W\d_]+", re.sub("[\u0300-\u036f]", "", text).lower())


def read_heading(heading: str) -> Heading:
    """What the heading says. A rate, as in "cases per week", is no time."""
    words = words_of(heading)
    units = [next((x for x, known in _UNITS.items() if re.fullmatch(known, w)), "") for w in words]
    is_rate = bool({"per", "par", "por", "pro"} & set(words)) or ("/" in heading and not all(units))
    if not any(units) or is_rate:
        return Heading(unit="", strength=0, is_mmwr=False)
    if heading == "T":  # as often a temperature
        strength = BEGINS_WITH_TIME
    elif all(x or re.fullmatch(_ABOUT_TIME, w) for x, w in zip(units, words, strict=True)):
        strength = ONLY_OF_TIME
    elif units[0]:
        strength = BEGINS_WITH_TIME
    else:
        strength = HAS_A_TIME_WORD
    return Heading(
        unit=next(unit for unit in _UNITS if unit in units),
        strength=strength,
        is_mmwr=any(re.match("mmwr|cdc|epiweek", word) for word in words),
    )
