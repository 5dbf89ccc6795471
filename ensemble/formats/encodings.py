"""Files as text, whichever way they were saved."""

import codecs
import re
from pathlib import Path

from ensemble.errors import InputError, notify, shorten

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DOUBLE_BYTE = ["gbk", "cp932", "cp949", "cp950"]
_LEGACY = ["cp1252", "cp1253", "cp1250", "cp1251", "mac_roman", *_DOUBLE_BYTE, "gb18030"]
# A Greek letter that stands alone, as a parameter does: not within a word, nor between two.
_SYMBOL = re.compile(r"(?<![^\W_])[Α-Ωα-ω](?:[_0-9]|(?! +\w)(?!\w))")
_LOOKED_AT = 200  # bytes, to tell UTF-16 by its zeros


def read_bytes(path: Path, limit: int | None = None) -> bytes:
    """The file's bytes. One that is missing, or longer than `limit`, is refused."""
    try:
        if not path.is_file():
            raise InputError(f"{path} {'is not a file' if path.exists() else 'does not exist'}.")
        if limit is not None and path.stat().st_size > limit:
            raise InputError(f"{path} is larger than the limit of {limit // 10**6} MB.")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None


def read_text(path: Path, limit: int | None = None, tell: bool = False) -> str:
    """The file's text. With `tell`, a notice names an encoding that had to be guessed."""
    data = read_bytes(path, limit)
    text = _unicode(data)
    if text is None and b"\0" not in data:
        text, encoding = _legacy(path, data)
        word = re.search(r"\w*[^\0-\x7f]\w*", text) if tell else None
        if word:
            notify(
                f"{path} is not UTF-8. It is read as {encoding}, which gives "
                f"'{shorten(word[0], 30)}'. If that is wrong, save it as UTF-8."
            )
    if text is None or "\0" in text:
        raise InputError(f"{path} is not a text file. Save it as UTF-8.")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _unicode(data: bytes) -> str | None:
    encodings = [name for mark, name in _MARKS if data.startswith(mark)]
    head = data[:_LOOKED_AT]
    if head.count(0) > len(head) / 4:
        encodings.append("utf-16-be" if data[0] == 0 else "utf-16-le")
    texts = (_decoded(data, name) for name in [*encodings, "utf-8"])
    return next((text for text in texts if text is not None), None)


def _decoded(data: bytes, encoding: str) -> str | None:
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        return None


def _legacy(path: Path, data: bytes) -> tuple[str, str]:
    """The text and its encoding. A few signs among ASCII are too little for a detector."""
    for encoding in _DOUBLE_BYTE:
        text = _decoded(data, encoding)
        if text and _SYMBOL.search(text):
            return text, encoding
    mended = data.decode("utf-8", "replace")
    stray = mended.count("\ufffd")
    if stray > sum(c > "\x7f" for c in mended) - stray:  # not UTF-8 with a slip in it
        text = _decoded(data, "cp1253")
        if text and _SYMBOL.search(text):
            return text, "cp1253"
        text = _decoded(data, "cp1252")
        if text and not re.search(rb"[\x80-\xff]{4}", data):
            return text, "cp1252"
        from charset_normalizer import from_bytes

        guess = from_bytes(data, cp_isolation=_LEGACY).best() if stray > 2 else None
        if guess:
            return str(guess), guess.encoding
    line = mended.count("\n", 0, mended.index("\ufffd")) + 1
    raise InputError(
        f"{path}, line {line}: a byte here does not fit the file's encoding. "
        "Type that line again, and save the file as UTF-8."
    )
