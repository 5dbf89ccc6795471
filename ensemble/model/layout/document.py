"""A file's sections checked against a schema, with errors that quote the user's line."""

import re
import typing
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Annotated, Any, TypeAlias, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError

from ensemble.errors import InputError, shorten, unknown
from ensemble.expressions.evaluation import read_number

Sections: TypeAlias = dict[str, Any]  # a TOML or JSON file's contents, not yet checked


def listed(given: object) -> object:
    """A lone name as a list of one. Anything else is left as it is."""
    return [given] if isinstance(given, str) else given


Number = Annotated[float, BeforeValidator(read_number)]
Names = Annotated[list[str], BeforeValidator(listed)]


class Strict(BaseModel):
    """A table of a file, in which an unknown key is refused."""

    model_config = ConfigDict(extra="forbid", defer_build=True, populate_by_name=True)


Schema = TypeVar("Schema", bound=Strict)


class LocatedError(InputError):
    """An error that already names its file."""


@dataclass(frozen=True)
class Document:
    """The sections of a file, with its name and its text for errors to quote."""

    data: Sections
    origin: str = ""
    text: str = ""

    def validated(self, schema: type[Schema]) -> Schema:
        """The sections as an instance of `schema`. The first mistake is refused with its line."""
        try:
            return schema.model_validate(self.data)
        except ValidationError as error:
            first = min(error.errors(), key=lambda e: e["type"] != "extra_forbidden")
            keys = [key for key in first["loc"] if isinstance(key, str)]
            if first["type"] == "extra_forbidden":
                message = unknown("key", keys[-1], _keys_at(schema, keys[:-1]))
            elif first["type"] == "missing":
                message = f"'{keys[-1]}' is missing."
            elif first["type"] == "value_error":
                message = str(first["ctx"]["error"])
            else:
                wanted = first["msg"].replace("Input should", "should").split(" or instance")[0]
                message = f"'{'.'.join(keys)}': {wanted.replace('dictionary', 'table')}."
            raise self.error(message, *keys) from None

    def error(self, message: str, *keys: str) -> LocatedError:
        """An error that quotes the line which sets these keys."""
        if line := self._line(keys):
            return LocatedError(self.quote(line) + message)
        if self.origin:
            return LocatedError(f"{self.origin}: {message}")
        return LocatedError(message)

    @contextmanager
    def at(self, *keys: str) -> Iterator[None]:
        """Errors raised within are about this key."""
        try:
            yield
        except LocatedError:
            raise
        except InputError as error:
            raise self.error(str(error), *keys) from None

    def quote(self, line: int) -> str:
        """The head of an error: the file, the line's number and its text."""
        quoted = shorten(self.text.split("\n")[line - 1].strip())
        return f"{self.origin}, line {line}:\n    {quoted}\n"

    def _line(self, keys: tuple[str, ...]) -> int | None:
        """The line that sets the longest leading part of `keys`."""
        section: list[str] = []
        best, longest = None, 0
        for line, text in enumerate(self.text.split("\n"), 1):
            text = text.strip()
            if text.startswith("["):
                path = section = _split(text.strip("[").partition("]")[0])
            elif "=" in text and not text.startswith("#"):
                path = section + _split(text)
            else:
                continue
            shared = min(len(path), len(keys))
            if shared > longest and tuple(path[:shared]) == keys[:shared]:
                best, longest = line, shared
        return best


def _split(key: str) -> list[str]:
    """The parts of the dotted key that a line starts with."""
    part = re.compile(r"""\s*(?:"([^"]*)"|'([^']*)'|([^\s.="']*))\s*(\.?)""")
    parts = []
    for match in part.finditer(key):
        double_quoted, single_quoted, bare, dot = match.groups()
        parts.append(double_quoted or single_quoted or bare or "")
        if not dot:
            break
    return parts


def _keys_at(schema: Any, keys: list[str]) -> list[str]:
    """The keys that the table at `keys` may hold."""
    while not (isinstance(schema, type) and issubclass(schema, BaseModel)):
        arguments = typing.get_args(schema)
        if typing.get_origin(schema) is dict:
            schema, keys = arguments[1], keys[1:]
        else:
            schema = arguments[0]
    known = {field.alias or name: field for name, field in schema.model_fields.items()}
    return _keys_at(known[keys[0]].annotation, keys[1:]) if keys else list(known)
