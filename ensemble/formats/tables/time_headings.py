"""What a column's heading says of time, in each language whose dates are read."""

import re
import unicodedata
from typing import NamedTuple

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


class Heading(NamedTuple):
    """A heading, read for what it says of time."""

    unit: str  # a key of _UNITS, or "" if it says nothing
    strength: int  # 3 if it speaks only of time, 2 if it begins so, 1 if it has such a word
    is_mmwr: bool


def words_of(heading: str) -> list[str]:
    """The heading's words, in lower case and without accents."""
    text = unicodedata.normalize("NFKD", re.sub("(?<=[a-z])(?=[A-Z])", " ", heading[:200]))
    return re.findall(r"[^\W\d_]+", re.sub("[\u0300-\u036f]", "", text).lower())


def read_heading(heading: str) -> Heading:
    """What the heading says. A rate, as in "cases per week", is no time."""
    words = words_of(heading)
    units = [next((x for x, known in _UNITS.items() if re.fullmatch(known, w)), "") for w in words]
    is_rate = bool({"per", "par", "por", "pro"} & set(words)) or ("/" in heading and not all(units))
    if not any(units) or is_rate:
        return Heading(unit="", strength=0, is_mmwr=False)
    if heading == "T":  # as often a temperature
        strength = 2
    elif all(x or re.fullmatch(_ABOUT_TIME, w) for x, w in zip(units, words, strict=True)):
        strength = 3
    else:
        strength = 2 if units[0] else 1
    return Heading(
        unit=next(unit for unit in _UNITS if unit in units),
        strength=strength,
        is_mmwr=any(re.match("mmwr|cdc|epiweek", word) for word in words),
    )
