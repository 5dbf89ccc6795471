"""The keys that say how to read a table over time, which a series and a fit's data share."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from ensemble.model.layout.document import Strict
from ensemble.model.layout.parameters import DecimalMark

DateForm = Literal[
    "day first", "month first", "ISO weeks", "MMWR weeks", "months", "years", "numbers"
]


def _labels(given: object) -> list[str]:
    return list(map(str, given)) if isinstance(given, list | tuple) else [str(given)]


class TimeKeys(Strict):
    """Each is needed only where the table leaves a doubt."""

    time_column: str | Annotated[list[str], Field(min_length=1, max_length=3)] | None = None
    dates: DateForm | None = None
    place_at: Literal["start", "middle", "end"] | None = None
    decimal: DecimalMark | None = None
    where: dict[str, Annotated[list[str], BeforeValidator(_labels)]] | None = None
