"""Files as text, whichever way they were saved."""

import codecs
from pathlib import Path

from ensemble.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LEGACY = ["cp1252", "cp1253", "cp1250", "cp1251", "mac_roman", "shift_jis", "gb18030"]


def read_bytes(path: Path, limit: int | None = None) -> bytes:
    try:
        if not path.is_file():
            raise InputError(f"{path} {'is not a file' if path.exists() else 'does not exist'}.")
        if limit is not None and path.stat().st_size > limit:
            raise InputError(f"{path} is larger than the limit of {limit // 10**6} MB.")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None


def read_text(path: Path, limit: int | None = None) -> str:
    text = _decode(read_bytes(path, limit))
    if text is None or "\0" in text:
        raise InputError(f"{path} is not a text file. Save it as UTF-8.")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _decode(data: bytes) -> str | None:
    encodings = [name for mark, name in _MARKS if data.startswith(mark)]
    if data[:200].count(0) > len(data[:200]) / 4:
        encodings.append("utf-16-be" if data[0] == 0 else "utf-16-le")
    for encoding in [*encodings, "utf-8"]:
        try:
            return data.decode(encoding)
        except UnicodeDecodeError:
            continue
    # A few accents or signs among ASCII are too little to detect an encoding from.
    if not any(a > 127 and b == ord("_") for a, b in zip(data, data[1:100_000], strict=False)):
        try:
            return data.decode("cp1252")
        except UnicodeDecodeError:
            pass
    from charset_normalizer import from_bytes

    guesses = list(from_bytes(data, cp_isolation=_LEGACY))
    # A lone letter before an underscore is a Greek symbol with a subscript.
    guesses.sort(key=lambda guess: "cp1253" not in guess.could_be_from_charset)
    return str(guesses[0]) if guesses else None
