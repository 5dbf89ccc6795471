"""One job's draws on disk: a Parquet file for each chunk, with its checksum in its name."""

import hashlib
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from ensemble.arrays import Columns
from ensemble.errors import InputError, notify
from ensemble.model.outputs.solution import Column, Solution
from ensemble.queries.solving import status_columns
from ensemble.storage import atomic_write
from ensemble.storage.manifest import Manifest

_BLOCK = 2**23  # numbers read at a time


def _input(name: str, outputs: Sequence[str]) -> str:
    return f"input:{name}" if name in ("draw", "status", "reason", *outputs) else name


class Chunks:
    """The files of one job."""

    def __init__(self, root: Path, manifest: Manifest, job: str) -> None:
        about = manifest["jobs"][job]
        self.root, self.count, self.size = root, int(about["draws"]), int(about["chunk"])
        place = "draws.parquet" if job == "draws" else f"designs/{Path(job).name}.parquet"
        self.path, self.salt = root / place, f"{manifest['identity']} {job}"
        self.numbers = range(-(-self.count // self.size))

    def rows(self, number: int) -> np.ndarray:
        """The numbers of the draws in a chunk."""
        return np.arange(number * self.size, min((number + 1) * self.size, self.count))

    def _name(self, number: int, content: bytes) -> str:
        digest = hashlib.sha256(f"{self.salt} {number}".encode())
        digest.update(content)
        return f"part-{number:06}-{digest.hexdigest()[:16]}.parquet"

    def _survey(self) -> tuple[dict[int, Path], list[Path]]:
        """The intact chunks by number, and the damaged files."""
        intact: dict[int, Path] = {}
        damaged = []
        for file in sorted(self.path.glob("part-*.parquet")):
            number = file.name.split("-")[1]
            if number.isdigit() and file.name == self._name(int(number), file.read_bytes()):
                # There are two if a run was stopped just as it lengthened a chunk.
                other = intact.get(int(number))
                intact[int(number)] = max(other, file, key=_length) if other else file
            else:
                damaged.append(file)
        return intact, damaged

    def missing(self) -> dict[int, np.ndarray]:
        """The rows still to be solved, by chunk, once damaged ones are removed.

        A study that has added samples lacks the end of what was its last chunk.
        """
        intact, damaged = self._survey()
        for file in damaged:
            notify(f"{file.relative_to(self.root)} is damaged, so that chunk is solved again.")
        for file in {*self.path.glob("part-*.parquet"), *self.path.glob(".partial-*")} - {
            *intact.values()
        }:
            file.unlink()
        left = {k: self.rows(k)[_length(intact[k]) if k in intact else 0 :] for k in self.numbers}
        return {number: rows for number, rows in left.items() if len(rows)}

    def were_drawn_by(self, inputs: Callable[[np.ndarray], Columns]) -> bool:
        """Whether the inputs of every saved chunk are, but for rounding, what `inputs` gives."""
        for number, file in self._survey()[0].items():
            table = pq.read_table(file)
            for name, x in inputs(self.rows(number)[: len(table)]).items():
                key = f"input:{name}" if f"input:{name}" in table.column_names else name
                if key not in table.column_names:
                    return False
                if not np.allclose(table[key], x, rtol=1e-12, atol=0, equal_nan=True):
                    return False
        return True

    def hand_over(self, other: "Chunks") -> None:
        """Rename the saved chunks, so that their checksums are those of another study's job."""
        for number, file in self._survey()[0].items():
            file.replace(other.path / other._name(number, file.read_bytes()))

    def discard(self) -> int:
        """Remove every chunk, and return how many there were."""
        files = list(self.path.glob("part-*.parquet"))
        for file in files:
            file.unlink()
        return len(files)

    def write(
        self,
        number: int,
        *,
        inputs: Mapping[str, np.ndarray],
        columns: Sequence[Column],
        wrt: Sequence[str],
        solution: Solution,
        simulated: Collection[str] = (),
    ) -> None:
        """Save a chunk, or its end: inputs, values, derivatives to `wrt`, statuses and codes."""
        rows = self.rows(number)
        earlier = (
            list(self.path.glob(f"part-{number:06}-*")) if len(solution.value) < len(rows) else []
        )
        labels = [column.label for column in columns]
        worded = status_columns.statuses(solution.code, [column.output for column in columns])
        data = {
            "draw": rows[-len(solution.value) :],
            **{_input(n, labels): x for n, x in inputs.items()},
        }
        data |= dict(zip(labels, solution.value.T, strict=True))
        data |= {key: pa.array(texts).cast(pa.string()) for key, texts in worded.items()}
        codes = {f"code:{label}": x for label, x in zip(labels, solution.code.T, strict=True)}
        if solution.noise is not None:
            noises = solution.noise.swapaxes(0, 1)
            for column, noise in zip(columns, noises, strict=True):
                if column.output in simulated:
                    data |= dict(zip(_noises([column.label]), noise.T, strict=True))
        if solution.gradient is not None:
            slopes = solution.gradient.reshape(len(solution.value), -1).T
            data |= dict(zip(_slopes(labels, wrt), slopes, strict=True))
        sink = pa.BufferOutputStream()
        repeated = [*worded, *codes]
        parts = [*(pq.ParquetFile(file).read() for file in earlier), pa.table(data | codes)]
        whole = pa.concat_tables([part.select(parts[-1].column_names) for part in parts])
        pq.write_table(whole, sink, use_dictionary=repeated, write_statistics=False)
        content = sink.getvalue().to_pybytes()
        atomic_write.write(self.path / self._name(number, content), content)
        for file in earlier:
            file.unlink()

    @cached_property
    def files(self) -> list[Path]:
        """Every chunk's file, in order. A missing or damaged one is refused."""
        intact = self._survey()[0]
        for number in self.numbers:
            if number not in intact or _length(intact[number]) < len(self.rows(number)):
                raise InputError(
                    f"Chunk {number} of {self.path} is damaged or missing. Run the same study into "
                    "the same folder: only that chunk is solved again."
                )
        return [intact[number] for number in self.numbers]

    @cached_property
    def names(self) -> dict[str, None]:
        """The names of the saved columns, in order."""
        return dict.fromkeys(pq.read_schema(self.files[0]).names)

    def frame(self, names: Sequence[str] | None = None) -> pd.DataFrame:
        """A row for each draw, with these columns or all that are for people."""
        if names is None:
            names = [name for name in self.names if not name.startswith(("code:", "noise:"))]
        whole = pa.concat_tables(pq.ParquetFile(f).read(names) for f in self.files)
        return whole.slice(0, self.count).to_pandas()  # a later run may have added samples

    @cached_property
    def _whole(self) -> pa.Table | None:
        """A small job, read once: opening a file of many columns costs more than reading it."""
        small = len(self.files) == 1 and self.count * len(self.names) <= _BLOCK // 4
        return pq.ParquetFile(self.files[0]).read(use_threads=False) if small else None

    def read(self, names: Sequence[str], kind: type = float, stride: int = 1) -> np.ndarray:
        """These columns at every stride-th draw, as [draw, name]."""
        result: np.ndarray = np.empty((len(names), -(-self.count // stride)), kind)
        for number, file in enumerate(self.files):
            table = self._whole or pq.ParquetFile(file).read(names, use_threads=False)
            start = -(-number * self.size // stride)
            for row, name in zip(result, names, strict=True):
                strided = table[name].to_numpy()[start * stride - number * self.size :: stride]
                row[start : start + len(strided)] = strided
        return result.T

    def inputs(self, names: Sequence[str], stride: int = 1) -> np.ndarray:
        """These inputs at every stride-th draw, as [draw, name]."""
        stored = [f"input:{name}" if f"input:{name}" in self.names else name for name in names]
        return self.read(stored, stride=stride)

    def solution(self, labels: Sequence[str], wrt: Sequence[str] = ()) -> Solution:
        """These columns of output at every draw, with their derivatives to `wrt`."""
        shape = self.count, len(labels), len(wrt)
        is_simulated = all(name in self.names for name in _noises(labels))
        return Solution(
            value=self.read(labels),
            code=self.read([f"code:{label}" for label in labels], np.int8),
            gradient=self.read(_slopes(labels, wrt)).reshape(shape) if wrt else None,
            noise=self.read(_noises(labels)).reshape(*shape[:2], 2) if is_simulated else None,
        )

    def each(self, labels: Sequence[str], wrt: Sequence[str] = ()) -> Iterator[Solution]:
        """One column at a time, though read in blocks, so that memory stays bounded."""
        step = max(1, _BLOCK // (self.count * (1 + len(wrt))))
        for start in range(0, len(labels), step):
            block = self.solution(labels[start : start + step], wrt)
            for i in range(block.value.shape[1]):
                yield block.part(columns=slice(i, i + 1))


def _length(file: Path) -> int:
    return int(pq.read_metadata(file).num_rows)


def _slopes(labels: Sequence[str], wrt: Sequence[str]) -> list[str]:
    return [f"d({label})/d({name})" for label in labels for name in wrt]


def _noises(labels: Sequence[str]) -> list[str]:
    return [name for x in labels for name in (status_columns.error_of(x), f"noise:{x}")]
