"""T_host, R0_without_host and protect_host (Roberts and Heesterbeek 2003)."""

from typing import ClassVar

import numpy as np

from ensemble.model.equations.system import System
from ensemble.model.outputs.r0 import R0
from ensemble.model.outputs.readings import Reading, ReproductionNumber


class PerHost(R0):
    """A reproduction number whose name is a prefix and a host."""

    prefix: ClassVar[str]

    @classmethod
    def names(cls, system: System) -> dict[str, str]:
        """One name for each host."""
        return {cls.prefix + host: host for host, _ in system.hosts}


class TypeReproduction(PerHost):
    """The cases in this host that one case in it causes, through any other hosts."""

    prefix = "T_"

    def reading(self, system: System, series: np.ndarray) -> Reading:
        """The type reproduction number."""
        return ReproductionNumber(kind="type", host=self.subject)


class R0Without(PerHost):
    """R0 if this host could not be infected."""

    prefix = "R0_without_"

    def reading(self, system: System, series: np.ndarray) -> Reading:
        """The root of the next-generation matrix without the host's rows."""
        return ReproductionNumber(kind="without", host=self.subject)


class Protection(PerHost):
    """The share of this host to protect for R0 to be 1."""

    prefix = "protect_"
    has_threshold = False

    def reading(self, system: System, series: np.ndarray) -> Reading:
        """1 - 1 / T, or 0 if T is below 1."""
        return ReproductionNumber(kind="protect", host=self.subject)
