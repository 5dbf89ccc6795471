"""Model files and experiment files: reading TOML as people save it, and writing a model."""

import re
import tomllib
from pathlib import Path

import tomli_w

from ensemble.errors import InputError, shorten
from ensemble.formats.encodings import read_text
from ensemble.model.layout.document import Document
from ensemble.model.model import Model

MAX_BYTES = 5_000_000
MAX_STRATIFIED_BYTES = 200_000_000  # a result folder's model.toml holds its matrices
_LONG_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"[^"\n]{0,99}"|'[^'\n]{0,99}')[ \t]*+){64}""")


def read_toml(path: Path) -> Document:
    """The sections of a TOML file. A mistake in its syntax is refused with its line and a fix."""
    # Text pasted from a page has no-break spaces, which TOML does not count as space.
    text = read_text(path, MAX_STRATIFIED_BYTES, tell=True).replace("\u00a0", " ")
    if len(text) > MAX_BYTES and "[strata]" not in text and "[series" not in text:
        raise InputError(f"{path} is larger than the limit of {MAX_BYTES // 10**6} MB.")
    try:
        if _LONG_KEY.search(text):  # tomllib takes quadratic time over a dotted key
            raise RecursionError
        return Document(data=tomllib.loads(text), origin=str(path), text=text)
    except RecursionError:
        raise InputError(f"{path} is nested too deeply to be read.") from None
    except ValueError as error:
        at_line = re.search(r"at line (\d+)", str(error))
        line = int(at_line[1]) if at_line else text.rstrip().count("\n") + 1
        problem = str(error).partition(" (at ")[0]
        hint = _hint(problem, text.split("\n")[line - 1])
        if re.search("^ *(```|~~~)", text, re.MULTILINE):
            hint = "It is wrapped in a Markdown fence: keep only what lies between the ``` lines."
        place = Document(data={}, origin=str(path), text=text).quote(line)
        raise InputError(f"{place}This is not valid TOML: {shorten(problem)}. {hint}") from None


def _hint(problem: str, line: str) -> str:
    if "overwrite" in problem or "twice" in problem:
        return "Give each name once; two flows between the same states go in one list."
    if re.search("[“”‘’]", line):
        return 'Use straight quotes (").'
    if "\\" in line:
        return "Put text that holds a backslash in single quotes."
    key = line.partition("=")[0]
    needs_quotes = "->" in key or "[" in key[1:]
    if not key.isascii() or (needs_quotes and '"' not in key):
        return f'Put the name in quotes: "{shorten(key.strip(), 40)}" = ...'
    return 'Put expressions and text in quotes ("1/7"), and write decimals as 0.5.'


def as_toml(model: Model) -> str:
    """A model file, with a line for each quantity."""

    def line(key: str, value: object) -> str:
        if isinstance(value, dict):
            inner = "{ " + ", ".join(line(k, x) for k, x in value.items()) + " }"
        elif isinstance(value, list):
            inner = "[" + ", ".join(line("x", x)[4:] for x in value) + "]"
        else:
            return tomli_w.dumps({key: value}).strip()
        return tomli_w.dumps({key: 0}).strip()[:-1] + inner

    data = {k: v for k, v in (model.written() | {"study": model.file.study}).items() if v}
    lines = [line(key, value) for key, value in data.items() if not isinstance(value, dict)]
    for title, section in data.items():
        if title == "events":
            for name, event in section.items():
                lines += ["", f"[events.{line(name, 0)[:-4]}]", *map(line, event, event.values())]
        elif isinstance(section, dict):
            lines += ["", f"[{title}]", *(line(key, value) for key, value in section.items())]
    return "\n".join(lines) + "\n"
