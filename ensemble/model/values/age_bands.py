"""Labels that stand for one band of ages, however they are written: 0-4, [0,5) and under 5."""

import math
import re
from collections import Counter
from collections.abc import Sequence

from ensemble.expressions.parser import plain

_UNITS = r"\b(ages?|aged)\b|(?<=[\d\s+])(years?|yrs?|y|ans|años|anos|jahre)\b( old)?"
_NUMBER = r"(\d{1,3})(?:\.0)?"  # pandas writes whole ends as 5.0 beside inf
_LONGEST = 100  # characters of a label that are read


class AgeBands:
    """Finds which of a stratum's labels is the same band as some other text."""

    def __init__(self, labels: Sequence[str]) -> None:
        written = [_written(label) for label in labels]
        firsts = {band[0] for band in written if band}
        # In 0-5, 5-15 each band stops short of the number that ends it; in 0-4, 5-14 it does not.
        self._shares_ends = any(band and band[0] < band[1] in firsts for band in written)
        bands = list(map(self._band, labels))
        counts = Counter(bands)
        self._places = {x: k for k, x in enumerate(bands) if x and counts[x] == 1}

    def position(self, text: str) -> int | None:
        """The position of the label with this band, if there is one."""
        band = self._band(text) if self._places else None
        return self._places.get(band) if band else None

    def _band(self, text: str) -> tuple[float, float] | None:
        """The first age that is in the band, and the first that is past it."""
        if band := _written(text):
            return band[0], band[1] if self._shares_ends else band[1] + 1
        text = _bare(text)
        if match := re.fullmatch(rf"\[{_NUMBER},(?:{_NUMBER}\)|inf[])])", text):
            return int(match[1]), int(match[2]) if match[2] else math.inf
        if match := re.fullmatch(rf"(?:<|under|u){_NUMBER}", text):
            return 0, int(match[1])
        if match := re.fullmatch(rf"(?:>=|≥){_NUMBER}|{_NUMBER}(?:\+|plus|andover|ormore)", text):
            return int(match[1] or match[2]), math.inf
        return None


def _bare(text: str) -> str:
    return "".join(re.sub(_UNITS, "", plain(text[:_LONGEST]).casefold()).split())


def _written(text: str) -> tuple[int, int] | None:
    """The two numbers of 0-4 or 0 to 4, and of X0.4, which R makes of such a heading."""
    match = re.fullmatch(r"(\d{1,3})(?:-|to|_|à)(\d{1,3})|x(\d{1,3})\.(\d{1,3})", _bare(text))
    return (int(match[1] or match[3]), int(match[2] or match[4])) if match else None
