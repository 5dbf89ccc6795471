"""The attempts at reproduction numbers, in the order of `retries.DISEASE_FREE`."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ensemble.dynamics import retries
from ensemble.dynamics.derivatives import Shared
from ensemble.dynamics.equilibrium.attempts import Directions, of_row
from ensemble.dynamics.reproduction.kernel import Reproduction
from ensemble.dynamics.retries import Attempt, Trait
from ensemble.dynamics.structure.analysis import Structure
from ensemble.model.equations.channels import channels_of
from ensemble.model.equations.system import System
from ensemble.model.outputs.chance import OUTBREAK
from ensemble.model.outputs.readings import PartOfR0, ReproductionNumber
from ensemble.numerics.linear_algebra import LARGE


def attempts(
    system: System,
    structure: Structure,
    wanted: Sequence[ReproductionNumber | PartOfR0],
    *,
    directions: Directions,
    strict: bool,
) -> list[Attempt]:
    """The attempts at these numbers and parts. All are taken at the start, or none is."""
    members, totals = structure.free
    numbers = [x for x in wanted if isinstance(x, ReproductionNumber)]
    has_outbreak = any(number.kind == "outbreak" for number in numbers)
    compute = Reproduction(
        system=system,
        free=members,
        origins=structure.origins,
        entries=structure.entries,
        by_limit=structure.by_limit,
        numbers=tuple(numbers),
        parts=tuple(x.part for x in wanted if isinstance(x, PartOfR0)),
        channels=channels_of(system, OUTBREAK) if has_outbreak else None,
    )
    traits = {Trait.LARGE_AND_LINEAR: len(system.compartments) > LARGE and structure.linear}
    listed = []
    for row in retries.rows_for(retries.DISEASE_FREE, traits, strict=strict):
        shared = Shared(row.control, totals=totals, lenient=np.bool_(row.lenient))
        if numbers[0].at_start:  # nothing has to settle, so there is nothing to try again
            return of_row(row, replace(compute, way="start"), shared, directions=directions)
        listed += of_row(row, replace(compute, way=row.way), shared, directions=directions)
    return listed
