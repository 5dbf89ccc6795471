"""What a study will need, said before it starts."""

import shutil
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil

from ensemble.errors import InputError
from ensemble.formats.tables.district_table import NAME
from ensemble.study.plan import Plan

# In bytes.
_NUMBER = 8
_RESIDENT = 1e9  # JAX, its compiler, the figures, and the chunks in flight
_REPORT = 3e6  # with its figures, on disk
_ROW_ON_DISK, _ROW_IN_MEMORY = 100, 500  # of a table
_FOR_A_BASE_SAMPLE = 100  # in memory, beside each method's `extra_memory`

_WITH_CODES = 1.1  # an output's column on disk, over its numbers alone
_COPIES_OF_A_COLUMN, _COPIES_OF_A_DESIGN = 6, 3  # in memory at one time
_COPIES_OF_THE_STAKES = 12
_ROWS_FOR_A_PARAMETER, _OTHER_ROWS = 12, 50  # in all tables, for one column of output


class Budget(NamedTuple):
    """The solves of a study, and the bytes that it needs."""

    solves: int
    disk: float
    memory: float

    def __str__(self) -> str:
        disk, memory = size(self.disk), size(self.memory)
        return f"{self.solves:,} solves, about {disk} of disk and {memory} of memory"


def size(count: float) -> str:
    """A number of bytes in words, from 1 MB up."""
    amount = max(count / 1e6, 1)
    if amount < 1000:
        return f"{amount:,.0f} MB"
    for unit in ("GB", "TB"):
        amount /= 1000
        if amount < 1000:
            return f"{amount:,.1f} {unit}"
    return f"{amount / 1000:,.1f} PB"


def estimate(plan: Plan) -> Budget:
    """What the plan will need, at a generous guess."""
    jobs, varied = plan.jobs.values(), len(plan.space.names)
    rows = _ROWS_FOR_A_PARAMETER * varied + _OTHER_ROWS
    rows += sum(method.extra_rows() for method in plan.methods)
    rows *= len(plan.request.columns) * max(1, len(plan.compare))  # again for each scenario

    # Each draw has its number, its inputs, and its outputs with their derivatives.
    saved = sum(job.count * (1 + varied + _WITH_CODES * job.width) for job in jobs)
    disk = _NUMBER * saved + _ROW_ON_DISK * rows

    # Analysis holds one column of output at a time, in every scenario, and one difference between
    # two of those. The designs' points and the tables stay in memory throughout.
    column = max(job.count * (1 + len(job.wrt)) for job in jobs) * (1 + len(plan.compare))
    designs = sum(varied * design.kept for design in plan.designs.values())
    numbers = _COPIES_OF_A_COLUMN * column + _COPIES_OF_A_DESIGN * designs
    for_a_sample = _FOR_A_BASE_SAMPLE + sum(method.extra_memory() for method in plan.methods)
    memory = _RESIDENT + _NUMBER * numbers + plan.base * for_a_sample + _ROW_IN_MEMORY * rows
    # Districts are solved one after another, and only their tables are held together.
    table = plan.experiment.districts
    districts = len(table[NAME]) if isinstance(table, dict) else 1
    if plan.experiment.economics:  # a decision weighs all districts together
        memory += _COPIES_OF_THE_STAKES * _NUMBER * districts * plan.base * len(plan.compare)
    return Budget(
        solves=districts * sum(job.count for job in jobs),
        disk=_REPORT + districts * disk,
        memory=memory + (districts - 1) * _ROW_IN_MEMORY * rows,
    )


def check(budget: Budget, root: Path) -> None:
    """Refuse a study that will not fit. Space taken by chunks in the folder counts as free."""
    nearest = next(path for path in (root, *root.absolute().parents) if path.exists())
    free = shutil.disk_usage(nearest).free
    free += sum(file.stat().st_size for file in root.glob("**/part-*.parquet"))
    for what, needed, room in (("disk", budget.disk, free), ("memory", budget.memory, _memory())):
        if needed > room:
            raise InputError(
                f"This study of {budget.solves:,} solves needs about {size(needed)} of {what}, "
                f"and there is {size(room)}. Reduce `samples`, the outputs or their `points`."
            )


def _memory(disk: Path = Path("/")) -> int:
    """The machine's memory, or the least limit on this process's cgroup or any above it.

    A cgroup is Linux's way to limit some processes. Each line of a process's file names one, as
    "number:controllers:/path". SLURM sets a job's limit some levels above the process's own group.
    """
    limits = [psutil.virtual_memory().total]
    lines = ["0::/"]  # the topmost group, which is all that a container may show
    with suppress(OSError):
        lines += (disk / "proc/self/cgroup").read_text().splitlines()
    for line in lines:
        _, controllers, group = line.split(":", 2)
        if not controllers:  # version 2 of cgroups
            name = "memory.max"
        elif "memory" in controllers.split(","):
            name = "memory.limit_in_bytes"
        else:
            continue
        lowest = Path(group.lstrip("/"))
        for level in (lowest, *lowest.parents):
            with suppress(OSError, ValueError):  # it has no such file, or says "max"
                text = (disk / "sys/fs/cgroup" / controllers / level / name).read_text()
                limits.append(int(text))
    return int(min(limits))
