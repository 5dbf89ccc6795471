"""From a study's saved draws to its tables. Nothing is solved here."""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ensemble.errors import InputError
from ensemble.experiment import controls, folder, local_table, solution
from ensemble.experiment.chunks import Chunks
from ensemble.experiment.plan import Plan
from ensemble.experiment.request import Column, Request
from ensemble.experiment.solution import Solution
from ensemble.model import overview
from ensemble.model.outputs import Output
from ensemble.sensitivity import comparison, designs, local, prcc, sample_checks, screening, sobol
from ensemble.sensitivity.sobol import Estimates
from ensemble.status import FIRST_FAILED, FIRST_UNDEFINED, STATUSES

CONSTANT = "the output is constant, so there is no variance to share out"
_FIELDS = {
    "sobol": ("S1", "S1_low", "S1_high", "ST", "ST_low", "ST_high", "rank_low", "rank_high"),
    "prcc": ("prcc", "low", "high", "p_value"),
    "morris": ("mu_star", "mu_star_low", "mu_star_high", "mu", "sigma"),
    "efast": ("S1", "ST"),
    "dgsm": ("dgsm", "ST_bound", "ST_bound_error"),
}


class Analysis:
    """`outputs` and `methods` may go beyond the plan's, as far as its draws allow."""

    def __init__(
        self,
        plan: Plan,
        root: Path,
        manifest: dict[str, Any],
        outputs: Sequence[Output] = (),
        methods: Sequence[str] = (),
    ) -> None:
        self.plan, self.space, self.methods = plan, plan.space, plan.methods | set(methods)
        self.outputs = list(dict.fromkeys([*plan.request.outputs, *outputs]))
        self.stores = {name: Chunks(root, manifest, name) for name in manifest["jobs"]}
        self.parts: dict[str, list[pd.DataFrame]] = defaultdict(list)
        needs = {"local": "baseline", "prcc": "draws", "dgsm": "gradients"}
        for method in sorted(self.methods - plan.methods):
            if needs.get(method) not in self.stores or (method == "dgsm" and self.space.ties):
                raise InputError(f"The saved draws do not suit {method}. It needs a new study.")
        if "prcc" in self.methods and plan.base < len(self.space.names) + 4:
            raise InputError("There are too few saved draws for prcc.")

    def tables(self) -> dict[str, pd.DataFrame]:
        for output in self.outputs:
            for column, found in self._solutions(output):
                self.output, self.column, self.found = output, column, found
                self._analyse_column()
        tables = {name: _joined(parts) for name, parts in self.parts.items()}
        tables["parameters"] = overview.quantities(self.plan.model, self.plan.wrt)
        if "sweep" in self.stores:
            tables["sweep"] = self.stores["sweep"].frame().drop(columns="draw")
        return {name: tables[name] for name in folder.TABLES if name in tables}

    def counts(self) -> dict[str, dict[str, int]]:
        """Draws by status, in each job."""
        found = {}
        for name, store in self.stores.items():
            counts = store.frame(["status"])["status"].value_counts()
            found[name] = {status: int(counts.get(status, 0)) for status in STATUSES}
        return found

    def _solutions(self, output: Output) -> Iterator[tuple[Column, dict[str, Solution]]]:
        """Each column of `output` in every job: as saved, or transformed from what is."""
        request = self.plan.request
        saved = [o for o in request.outputs if o == output] or [
            o
            for o in request.outputs
            if (o.kind, o.subject, o.time) == (output.kind, output.subject, output.time)
            and output.transforms[: len(o.transforms)] == o.transforms
        ]
        if not saved:
            raise InputError(f"{output.text} does not follow from a saved output. Run a new study.")
        columns = Request((saved[0],), request.until, request.points).columns
        labels = [column.label for column in columns]
        streams = {n: s.each(labels, self.plan.jobs[n].wrt) for n, s in self.stores.items()}
        more = output.transforms[len(saved[0].transforms) :]
        for column in columns:
            found = {name: next(stream).transformed(more) for name, stream in streams.items()}
            yield column._replace(output=output.text), found

    def _add(self, table: str, data: dict[str, Any], note: Any = None) -> None:
        extra = {"note": note, "time": self.column.time}
        data = {"output": self.column.output, **data}
        self.parts[table].append(
            pd.DataFrame(data | {k: v for k, v in extra.items() if v is not None})
        )

    def _estimated(
        self, table: str, names: Sequence[str], found: Estimates | None, note: Any
    ) -> None:
        blank = dict.fromkeys(_FIELDS[table], np.nan)
        self._add(table, {"parameter": names, **(found or blank)}, note)

    def _analyse_column(self) -> None:
        self._count_problems()
        if "local" in self.methods:
            inputs = {n: np.array([self.plan.model.quantities[n].value]) for n in self.plan.wrt}
            self.parts["local"].append(
                local_table.build([self.column], self.found["baseline"], inputs)
            )
        if "draws" in self.found:
            self._summarise()
        totals = [
            getattr(self, f"_{method}")() for method in ("sobol", "efast") if method in self.methods
        ]
        for method in ("prcc", "morris", "dgsm"):
            if method in self.methods:
                getattr(self, f"_{method}")()
        if totals and "local" in self.methods and "gradients" in self.found:
            self._compare(*totals[0])
        if self.plan.strategies:
            self._add("controls", *controls.effects(self.plan, self.found, self._eliminated))

    def _count_problems(self) -> None:
        for job, found in self.found.items():
            counts = np.bincount(found.code[:, 0])
            if len(codes := np.flatnonzero(counts[1:]) + 1):
                status = [STATUSES[k] for k in solution.severity(codes)]
                reasons = [solution.reason(code) for code in codes]
                told = {"status": status, "draws": counts[codes], "of": counts.sum()}
                self._add("problems", {"design": job, **told, "reason": reasons})

    def _summarise(self) -> None:
        y, code = (x[:, 0] for x in self.found["draws"][:2])  # type: ignore[index]
        is_number = self.output.kind in ("R0", "type", "without") and not self.output.transforms
        counts = {
            "draws": [len(y)],
            "zeros": (y == 0).sum(),
            "undefined": ((code >= FIRST_UNDEFINED) & (code < FIRST_FAILED)).sum(),
            "failed": (code >= FIRST_FAILED).sum(),
            "share_above_1": (y > 1).mean() if is_number else np.nan,
        }
        self._add("summary", sample_checks.describe(y) | counts)
        if self.column.time is None:
            self._add("distribution", sample_checks.histogram(y))

    def _is_constant(self, y: np.ndarray) -> bool:
        integrated = self.output.family == "trajectory"
        noise = 30 * self.plan.request.solver.rtol if integrated else 1e-7
        logged = any(kind == "log" for kind, _ in self.output.transforms)
        return sample_checks.is_constant(y, noise, least_scale=float(logged))

    def _whole(self, job: str) -> tuple[np.ndarray | None, str]:
        """A design's outputs if they can be used, and what the user should know of them."""
        y, code = (x[:, 0] for x in self.found[job][:2])  # type: ignore[index]
        if missing := int(np.isnan(y).sum()):
            why = solution.reason(int(np.bincount(code[np.isnan(y)]).argmax()))
            return None, (
                f"{missing:,} of {len(y):,} draws have no value ({why}), and this method needs "
                "them all. Narrow the ranges, add a constraint, or use prcc"
            )
        if self._is_constant(y):
            return None, CONSTANT
        if (share := sample_checks.tail_share(y)) > 0.5:
            fix = f"log({self.column.output})" if y.min() > 0 else "more samples or narrower ranges"
            return y, f"heavy tail: 1 % of the draws hold {share:.0%} of the variance; try {fix}"
        return y, ""

    @cached_property
    def _bootstrap(self) -> sobol.Bootstrap:
        return sobol.Bootstrap(self.plan.base, self.plan.experiment.seed + 1)

    @cached_property
    def _base_inputs(self) -> np.ndarray:
        return self.stores["draws"].inputs(self.space.names, self.plan.designs["draws"].stride)

    @cached_property
    def _ranks(self) -> np.ndarray:
        return prcc.ranked(self._base_inputs)

    @cached_property
    def _eliminated(self) -> dict[str, np.ndarray]:
        return controls.eliminated(self.plan, self.stores)

    def _sobol(self) -> tuple[Estimates | None, str]:
        groups, base = list(self.space.groups), self.plan.base
        y, note = self._whole("draws")
        if y is not None and self._is_constant((y := y.reshape(base, -1))[:, [0, -1]]):
            y, note = None, "the output hardly ever changes; use more samples"
        if y is None:
            self._estimated("sobol", groups, None, note)
            return None, note
        parts = sobol.Decomposition(y, len(groups), self._bootstrap)
        self._estimated("sobol", groups, found := parts.indices(), note)
        if self.column.time is None:
            steps = parts.convergence()
            self._add("convergence", {"parameter": np.resize(groups, len(steps["ST"])), **steps})
        if self.plan.experiment.second_order and len(groups) > 1:
            first, second = zip(*itertools.combinations(groups, 2), strict=True)
            self._add("sobol_pairs", {"parameter": first, "partner": second, **parts.pairs()})
        tied = self.plan.designs["tied"]
        if isinstance(tied, designs.Conditional) and tied.count:
            names = [self.space.names[i] for _, i in tied.members]
            redrawn, why = self._whole("tied")
            own = {} if redrawn is None else parts.conditional(redrawn.reshape(base, -1))
            self._add("sobol_tied", {"parameter": names, **own}, why)
        return found, note

    def _efast(self) -> tuple[Estimates | None, str]:
        y, note = self._whole("efast")
        found = None if y is None else screening.efast(y.reshape(len(self.space.names), -1))
        self._estimated("efast", self.space.names, found, note)
        return found, note

    def _morris(self) -> None:
        design, (y, note) = self.plan.designs["morris"], self._whole("morris")
        assert isinstance(design, designs.Morris)
        x = self.stores["morris"].inputs(self.space.names)
        found = None if y is None else screening.morris(design, x, y)
        self._estimated("morris", list(self.space.groups), found, note)

    def _prcc(self) -> None:
        y = self.found["draws"].value[:: self.plan.designs["draws"].stride, 0]
        kept, names = np.isfinite(y), self.space.names
        notes = [f"leaves out {(~kept).sum():,} of {len(y):,} draws that have no value"] * (
            not kept.all()
        )
        if kept.sum() < len(names) + 4 or self._is_constant(y[kept]):
            self._estimated("prcc", names, None, "; ".join(notes) or CONSTANT)
            return
        ranks = self._ranks if kept.all() else prcc.ranked(self._base_inputs[kept])
        found = prcc.estimate(ranks, y[kept])
        warning = ["not monotone, so PRCC understates its effect"]
        told = ["; ".join(notes + warning * (not fine)) for fine in found.pop("monotone")]
        self._estimated("prcc", names, found, told)

    def _slopes(self, job: str) -> np.ndarray:
        gradient = self.found[job].gradient
        assert gradient is not None
        return gradient[:, 0, [self.plan.wrt.index(name) for name in self.space.names]]

    def _dgsm(self) -> None:
        (y, note), slopes = self._whole("gradients"), self._slopes("gradients")
        found = None if y is None else screening.dgsm(self.space, self._base_inputs, y, slopes)
        if y is not None and (missing := np.isnan(slopes).any(1).sum()):
            note = f"{missing:,} of {len(y):,} draws have {solution.NO_DERIVATIVE}"
        self._estimated("dgsm", self.space.names, found, note)

    def _compare(self, found: Estimates | None, note: str) -> None:
        baseline, slopes = self.found["baseline"], self._slopes("baseline")[0]
        value = float(baseline.value[0, 0])
        everywhere = local.index(
            self.found["gradients"].value, self._slopes("gradients"), self._base_inputs
        )
        blank = dict.fromkeys(("S1", "ST"), np.full(len(self.space.groups), np.nan))
        table = comparison.compare(self.space, value, slopes, everywhere, found or blank)
        own = self.parts["local"][-1].query("parameter in @self.space.names")["note"]
        notes = [note, *(f"at the baseline: {text}" for text in own.unique() if text)]
        data = {"parameter": list(self.space.groups), **table}
        self._add("comparison", data, "; ".join(filter(None, notes)))
        self._add("agreement", comparison.agreement(table))


def _joined(parts: list[pd.DataFrame]) -> pd.DataFrame:
    table = pd.concat(parts, ignore_index=True)
    last = [name for name in ("note", "time") if name in table]
    return table[[name for name in table if name not in last] + last]
