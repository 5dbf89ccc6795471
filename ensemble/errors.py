"""How bad input is refused, and how anything worth knowing reaches the user."""

import difflib
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_collecting: ContextVar[list[str]] = ContextVar("notices")
_ALIKE = 0.55  # the least similarity, by difflib's measure, of a name that is suggested
_COMPARED = 100  # characters of an unknown name
_LISTED = 400  # characters of the valid names


class InputError(ValueError):
    """Something the user gave cannot be used. The message says what, and what to do."""


class RunError(RuntimeError):
    """A study had to stop through no fault of its input. What was finished is kept."""


class Notice(UserWarning):
    """The result stands, but the user should know this about it."""


def notify(message: str) -> None:
    """Give the user a `Notice`."""
    _collecting.get([]).append(message)
    warnings.warn(message, Notice, stacklevel=3)


@contextmanager
def collected_notices() -> Iterator[list[str]]:
    """Gives a list, to which each notice within is added."""
    notices: list[str] = []
    token = _collecting.set(notices)
    try:
        yield notices
    finally:
        _collecting.reset(token)


def nearest(name: str, valid: Collection[str]) -> str | None:
    """The valid name that `name` most resembles, if any does."""
    alike = [v for v in valid if v.casefold() == name.casefold()]
    alike = alike or difflib.get_close_matches(name, list(valid), n=1, cutoff=_ALIKE)
    return alike[0] if alike else None


def unknown(kind: str, name: str, valid: Collection[str]) -> str:
    """The message for a name that is not among the valid ones."""
    message = f"Unknown {kind} '{shorten(name)}'."
    if match := nearest(name[:_COMPARED], valid):
        return f"{message} Did you mean '{match}'?"
    if not valid:
        return f"{message} There are none to choose from."
    return f"{message} Choose from: {shorten(', '.join(valid), _LISTED)}."


def require(kind: str, name: str, valid: Collection[str]) -> str:
    """The name, if it is valid. If not, it is refused with the nearest that is."""
    if name not in valid:
        raise InputError(unknown(kind, name, valid))
    return name


def shorten(text: str, width: int = 120) -> str:
    """The text, cut to `width` characters."""
    return text if len(text) <= width else text[: width - 3] + "..."
