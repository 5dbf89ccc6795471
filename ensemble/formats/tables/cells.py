"""Numbers, ranges and symbols as papers and spreadsheets write them."""

import math
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress

from ensemble.errors import InputError, unknown
from ensemble.expressions.evaluation import read_number
from ensemble.expressions.parser import plain
from ensemble.model.model import Model

_MISSING = {"", "-", "--", "—", "...", "…", "na", "n/a", "#n/a", "nan", "none", "null", "."}
_DIGITS = re.compile(r"[0-9][0-9.,]*(?:[ '’][0-9]{3}(?![0-9])[0-9.,]*)*|[.,][0-9]+")
_EITHER = re.compile(r"[1-9][0-9]{0,2}[.,][0-9]{3}")
_GROUPED = re.compile(r"[1-9][0-9]{0,2}(?:[.,][0-9]{3})+")
_GROUPED_WITH_DECIMALS = re.compile(r"[0-9]{1,3}(?:[.,][0-9]{3})+[.,][0-9]+")
_BETWEEN = (r"\s(?:to|à|bis|a)\s|\.{2,3}|;|~|—", "-", r",\s", ",", r"\s")
_LONGEST = 200  # characters of a number, a range or a name
DECIMAL = re.compile(r"[-+]?[0-9]*\.?[0-9]+(?:[eE][-+]?[0-9]+)?")


def is_missing(cell: str) -> bool:
    """Whether the cell is empty, or holds a mark for no value such as NA."""
    return cell.lower().replace("–", "-") in _MISSING


def is_number(cell: str) -> bool:
    """Whether the cell holds one number, and not a range, which may be a label such as 0-4."""
    try:
        decimal = "," if "," in cell else "."
        return bool(DECIMAL.fullmatch(cell)) or Numbers((), decimal=decimal).number(cell) < math.inf
    except InputError:
        return False


def decomposed(heading: str) -> str:
    """The heading with the words of camelCase parted, and each accent apart from its letter."""
    return unicodedata.normalize("NFKD", re.sub("(?<=[a-z])(?=[A-Z])", " ", heading))


def _unmarked(cell: str) -> str:
    """Without Markdown's emphasis or code marks around it."""
    return re.sub(r"^([*`]{1,4})([^*`]+)[*`]{1,4}$", r"\2", cell)


def _keyboard(cell: str) -> str:
    text = re.sub(
        r"\\times|\\cdot|(?<=[0-9\s])[xX](?=\s*10)", "*", plain(_unmarked(cell[: _LONGEST + 1]))
    )
    text = re.sub(r"\\frac\{([^{}]*)\}\{([^{}]*)\}", r"(\1)/(\2)", text)
    return re.sub(r"[${}]|^['=]", "", text).replace("‐", "-").strip()


def _decimal_marks(cells: Iterable[str]) -> Iterator[str]:
    """The decimal mark of each number that leaves no doubt of it."""
    for cell in cells:
        if cell[:1] in "[(":  # a comma within brackets may part the ends of a range instead
            continue
        for match in _DIGITS.finditer(cell):
            digits = match.group().rstrip(".,")
            marks = re.findall("[.,]", digits)
            if len(marks) == 1 and not _EITHER.fullmatch(digits):
                yield marks[0]
            elif len(set(marks)) == 2 and _GROUPED_WITH_DECIMALS.fullmatch(digits):
                yield marks[-1]  # as in 14.799,5
            elif len(marks) > 1 and _GROUPED.fullmatch(digits):
                yield "." if marks[0] == "," else ","  # as in 12,345,678


def mark_among_counts(cells: Sequence[str]) -> str | None:
    """The decimal mark that makes whole numbers of cells such as 1,234, if they leave no doubt."""
    marked = [cell for cell in cells if re.search("[0-9][.,][0-9]", cell)]
    marks = {mark for cell in marked for mark in re.findall("[.,]", cell)}
    if len(marks) != 1 or not all(map(_GROUPED.fullmatch, marked)):
        return None
    filled = [cell for cell in cells if not is_missing(cell)]
    if all(cell[-4:] in (",000", ".000") for cell in filled):  # counts, written to three decimals?
        return None
    return "." if marks == {","} else ","


class Numbers:
    """A table's numbers. Whether 1,234 is about one or a thousand is learnt from the rest."""

    def __init__(
        self,
        cells: Iterable[str],
        *,
        decimal: str | None = None,
        usual: str | None = ".",
        fix: str = "",
    ) -> None:
        """`decimal` is the decimal mark, if that is known. `usual` is the one to expect where no
        cell shows it, and `fix` another way to settle a doubt than to rewrite the cell.
        """
        self.usual = usual
        self.fix = fix
        self.is_given = decimal is not None
        self.marks = {decimal} if decimal else set(_decimal_marks(cells))

    @property
    def has_plain_points(self) -> bool:
        """Whether 1.234 is what Python takes it for."""
        return self.marks == {"."} or (not self.marks and self.usual == ".")

    def _digits(self, text: str, scaled: bool) -> str:
        whole = re.sub("[ '’]", "", text)
        grouped = whole != text
        marks = re.findall("[.,]", whole)
        if _EITHER.fullmatch(whole) and not scaled and not grouped:
            expected = self.marks or {self.usual or ""}
            # Tables of decimal commas often hold a stray decimal point, so that is never assumed.
            if (self.marks == {"."} or self.is_given) and marks[0] not in expected:
                return whole.replace(marks[0], "")
            if expected != {marks[0]}:
                low, high = whole.replace(",", "."), re.sub("[.,]", "", whole)
                raise _AmbiguousError(
                    f"This may be {low} or {high}. Write {low}0 or {high}{self.fix}."
                )
        if len(marks) < 2:
            return whole.replace(",", ".")
        thousands, point = (",", ".") if marks[0] == "," else (".", ",")
        if not re.fullmatch(
            rf"[1-9][0-9]{{0,2}}([{thousands}][0-9]{{3}})+([{point}][0-9]*)?", whole
        ):
            raise InputError("This is not a number.")
        return whole.replace(thousands, "").replace(",", ".")

    def number(self, cell: str) -> float:
        """The one number in a cell. Anything unclear is refused."""

        def plain_digits(match: re.Match[str]) -> str:
            after = match.string[match.end() :]
            return self._digits(match.group(), scaled=bool(re.match(r"[eE]|\s*\*\s*10", after)))

        text = _keyboard(cell)
        share = 100 if text.endswith("%") else 1
        text = _DIGITS.sub(plain_digits, text.removesuffix("%"))
        text = re.sub(r"^([-+]?[0-9.]+)\s*\*\s*10\s*\^\s*([-+]?[0-9]+)\s*$", r"\1e\2", text)
        if "date" in text or re.fullmatch(
            r"[0-9]+-[A-Za-z]{3}|[A-Za-z]{3}-[0-9]+|[0-9]+/[0-9]+/[0-9]+", text
        ):
            raise InputError("A spreadsheet has made a date of this. Write a decimal, or =1/14.")
        # A dash between numbers is a range or a lost exponent, never a subtraction.
        if len(cell) > _LONGEST or re.search(r"[0-9.)]\s*[-+<>]", text):
            raise InputError("This is not one number. Write an exponent as 3.5e-3.")
        try:
            return read_number(text) / share
        except InputError:
            raise InputError("This is not a number. Write it as 0.5, 1/14 or 3.5e-3.") from None

    def range(self, cell: str) -> list[float]:
        """The two ends of the range in a cell. Anything unclear is refused."""
        text = _keyboard(cell)
        if text[:1] in "[(" and text[-1:] in ")]":
            text = text[1:-1]
        if len(cell) <= _LONGEST:
            for pattern in _BETWEEN:
                readings = self._ranges(text, pattern)
                if len(readings) == 1:
                    return readings[0]
                if readings:
                    break
        raise InputError("This is not a clear range. Write it as 0.1 to 1.0.")

    def _ranges(self, text: str, pattern: str) -> list[list[float]]:
        """Each way to read the text as two numbers, parted by a match of the pattern."""
        power = r"10\s*\^"
        readings = []
        for mark in re.finditer(pattern, text):
            before, after = text[: mark.start()], text[mark.end() :]
            try:
                first, last = self.number(before), self.number(after)
            except _AmbiguousError:
                raise
            except InputError:
                continue
            if first > last and re.search(power, after) and not re.search(power, before):
                raise InputError("The power of ten may apply to both ends. Give each its own.")
            readings.append([first, last])
        return readings

    def is_numeric(self, cell: str) -> bool:
        """Whether the cell holds a number or a range, even an ambiguous one."""
        for read in (self.number, self.range):
            with suppress(InputError):
                try:
                    read(cell)
                except _AmbiguousError:
                    return True
                return True
        return False


class _AmbiguousError(InputError):
    pass


def _key(text: str) -> str:
    r"""One spelling for beta_vh_tilde, \tilde{\beta}_{vh} and β̃_vh."""
    letters = []
    for c in unicodedata.normalize("NFKD", text[:_LONGEST]):
        words = unicodedata.name(c, "").replace("LAMDA", "LAMBDA").split()
        if words[:1] == ["GREEK"]:
            c = words[-1].capitalize() if "CAPITAL" in words else words[-1].lower()
        letters.append({"\u0303": "tilde", "~": "tilde"}.get(c, c))
    key = re.sub(r"\\(?:mathrm|text|mathit|var)|[\s_${}\\]", "", "".join(letters))
    bare, marks = re.subn("(?i)(?:wide)?tilde", "", key)
    return bare + "tilde" * marks


class Spellings:
    """The model's quantities by their names or symbols, in any letter case."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.defined = set(map(_key, model.definitions))
        self.keys: dict[str, set[str]] = {}
        self.folded: dict[str, set[str]] = {}
        for name, quantity in model.quantities.items():
            for key in {_key(name), _key(quantity.symbol or name)}:
                self.keys.setdefault(key, set()).add(name)
                self.folded.setdefault(key.casefold(), set()).add(name)

    @staticmethod
    def _bare(cell: str) -> str:
        """Without emphasis, a row number before it, or a unit or (0) after it."""
        text = _unmarked(cell[:_LONGEST])
        return _unmarked(re.sub(r"^[0-9]+[.)]\s+|\s*[(\[][^;,|\t]*[)\]]$", "", text))

    def _element(self, cell: str) -> tuple[str, str] | None:
        """The array and the brackets of C[a,b]. After a space, brackets hold a unit."""
        match = re.fullmatch(r"([^][]*[^][\s])(\[[^][]*\])(?:\s*\(.*\))?", _unmarked(cell))
        if not match:
            return None
        array, brackets = match.groups()
        names = self.folded.get(_key(array).casefold(), ())
        if any(name in self.model.system.strata.axes for name in names):
            return array, brackets
        return None

    def knows(self, cell: str) -> bool:
        """Whether the cell names any quantity."""
        return _key(self._bare(cell)).casefold() in self.folded

    def name(self, cell: str) -> str:
        """The name of the one quantity that the cell stands for."""
        if element := self._element(cell):
            return self.model.known(self.name(element[0]) + element[1])
        bare = self._bare(cell)
        if bare in self.model.quantities:
            return bare
        key = _key(bare)
        names = sorted(self.keys.get(key) or self.folded.get(key.casefold()) or ())
        if key in self.defined and key not in self.keys:
            hint = f" Did you mean '{names[0]}'?" if names else ""
            raise InputError(f"{bare} is a definition of the model, not a parameter.{hint}")
        if len(names) > 1:
            raise InputError(f"This may be {' or '.join(names)}. Write the name exactly.")
        if not names:
            raise InputError(unknown("parameter", bare, self.model.quantities))
        return names[0]
