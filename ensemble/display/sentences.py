"""Sentences that hold names, so that each format can show the names in its own way."""

from collections.abc import Callable
from typing import TypeAlias

# The text, with a NAME in each place that one of the names fills.
Sentence: TypeAlias = tuple[str, list[str]]
NAME = "\0"


def worded(
    sentence: Sentence, name: Callable[[str], str] = str, text: Callable[[str], str] = str
) -> str:
    """The sentence, with `name` applied to its names and `text` to the rest."""
    first, *rest = sentence[0].split(NAME)
    result = text(first)
    for who, piece in zip(sentence[1], rest, strict=True):
        result = result + name(who) + text(piece)
    return result


def listed(count: int, last: str = "and") -> str:
    """The places for so many names, as a list in words."""
    if count == 1:
        return NAME
    return ", ".join([NAME] * (count - 1)) + f" {last} {NAME}"


def unnamed(text: str) -> Sentence:
    """A sentence without names. It may hold a user's text, whatever that is."""
    return text.replace(NAME, ""), []


def unbroken(text: str) -> str:
    """The text, in which no line breaks between a number and its per cent sign."""
    return text.replace(" %", "\xa0%")
