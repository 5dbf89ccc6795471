"""Which files under figures/ are ours. A user's own may lie beside them, and are never touched."""

import shutil
from collections.abc import Collection
from pathlib import Path

from ensemble.storage.atomic_write import write

_DRAWN = "figures/.drawn"


def _drawn(folder: Path) -> list[str]:
    """The names, less their endings, of the figures that we wrote. A user's may lie beside them."""
    path = folder / _DRAWN
    return path.read_text("utf-8", "replace").splitlines() if path.is_file() else []


def place(folder: Path, name: str) -> Path:
    """Where to write a figure, which is from now on known as ours."""
    names = _drawn(folder)
    while name not in names and any(path.exists() for path in _formats(folder, name)):
        name += "_"  # the user's own figure keeps its name
    if name not in names:
        write(folder / _DRAWN, "\n".join([*names, name]))
    return folder / "figures" / name


def _formats(folder: Path, name: str) -> list[Path]:
    return [folder / "figures" / f"{name}.{kind}" for kind in ("png", "pdf")]


def copy(source: Path, target: Path) -> bool:
    """Copy figures to a cleared folder, where any that remain are the user's and stay.

    Returns whether ours could all be copied. If not, none of them is.
    """
    ours = [path for name in _drawn(source) for path in _formats(source, name)] + [source / _DRAWN]
    whole = not any((target / path.relative_to(source)).exists() for path in ours)
    for path in (path for path in source.glob("figures/**/*") if path.is_file()):
        copy = target / path.relative_to(source)
        if not copy.exists() and (whole or path not in ours):
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path, copy)
    return whole


def ours(folder: Path) -> list[Path]:
    """Our figures, and the list of them."""
    names = {f"{name}.{kind}" for name in _drawn(folder) for kind in ("png", "pdf")}
    return [*(x for x in folder.glob("figures/*") if x.name in names), folder / _DRAWN]


def keep_only(folder: Path, places: Collection[Path]) -> None:
    """Remove any other figure of ours, which an earlier report had and this one has not."""
    for name in _drawn(folder):
        if name == Path(name).name and folder / "figures" / name not in places:
            for path in _formats(folder, name):
                path.unlink(missing_ok=True)
    if places:
        write(folder / _DRAWN, "\n".join(place.name for place in places))
