"""Which contacts matter: the local index to each element of a contact or travel matrix."""

from collections.abc import Iterator

import numpy as np

from ensemble.model.model import Model
from ensemble.sensitivity.method import Response, Rows
from ensemble.sensitivity.methods import local
from ensemble.study import contact_matrices


def estimate(model: Model, response: Response) -> Iterator[Rows]:
    """A row for each element of each matrix, if this output has them."""
    for name in contact_matrices.names(model) if "contacts" in response.solutions else ():
        labels = model.strata[model.system.strata.axes[name][0]]
        slopes = response.slopes("contacts", model.system.strata.elements(name))[0]
        value = response.solutions["contacts"].value[0]
        columns = {
            "matrix": name,
            "row": np.repeat(labels, len(labels)),
            "column": np.tile(labels, len(labels)),
            "derivative": slopes,
            "index": local.index(value, slopes, model.array(name).ravel()),
        }
        yield Rows(table="contacts", columns=columns)
