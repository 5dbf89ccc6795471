"""Which contacts matter: the local index to each element of a contact or travel matrix."""

from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np
import pandas as pd

from ensemble.display import tables
from ensemble.display.saved_rows import at_focus, has, part
from ensemble.display.sentences import Sentence, listed
from ensemble.display.tables import Shown
from ensemble.sensitivity.comparison import ranks
from ensemble.sensitivity.method import Response, Rows
from ensemble.sensitivity.methods import local
from ensemble.storage.saved_result import Saved
from ensemble.study import contact_matrices
from ensemble.study.analyses.analysis import Analysis, Drawing

_SHOWN = 10  # rows


def _largest(rows: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    notes = [f"contacts.csv has all {len(rows):,}."] if len(rows) > _SHOWN else []
    return rows.loc[rows["index"].abs().nlargest(_SHOWN).index], notes


class Contacts(Analysis):
    """The indices of the outputs that `contact_matrices` has chosen."""

    tables = (Shown("contacts", "The elements of matrices that matter most", trim=_largest),)
    working_order = 70

    def rows(self, response: Response, earlier: Mapping[str, Rows]) -> Iterator[Rows]:
        """A row for each element of each matrix, if this output has them."""
        if "contacts" not in response.solutions:
            return
        model = self.plan.model
        value = response.solutions["contacts"].value[0]
        for name in contact_matrices.names(model):
            labels = model.strata[model.system.strata.axes[name][0]]
            slopes = response.slopes("contacts", model.system.strata.elements(name))[0]
            columns = {
                "matrix": name,
                "row": np.repeat(labels, len(labels)),
                "column": np.tile(labels, len(labels)),
                "derivative": slopes,
                "index": local.index(value, slopes, model.array(name).ravel()),
            }
            yield Rows(table="contacts", columns=columns)

    @classmethod
    def findings(cls, result: Saved, output: str) -> Iterator[Sentence]:
        """The element of each matrix that matters most, or two that tie."""
        rows = at_focus(result, "contacts", output)
        if not len(rows):
            return
        for name, elements in rows.dropna(subset="index").groupby("matrix", sort=False):
            top = elements[ranks(elements["index"].abs().to_numpy()) == 1]
            if len(top) <= 2 and top["index"].any():
                names = [f"{name}[{x.row},{x.column}]" for x in top.itertuples()]
                yield f"Within \0 it is most sensitive to {listed(len(top))}.", [name, *names]

    @classmethod
    def figures(cls, result: Saved, output: str) -> Iterator[Drawing]:
        """A heat map of each matrix."""
        from ensemble.display.figures import strata

        rows, symbols = part(result, "contacts", output), tables.symbols_of(result)
        if not has(rows, "index"):
            return
        for k, (_, elements) in enumerate(rows.groupby("matrix", sort=False), 1):
            kind = "contacts" if k == 1 else f"contacts{k}"
            yield Drawing(kind, partial(strata.contacts, elements, symbols.figure(output), symbols))
