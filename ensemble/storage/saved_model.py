"""The model that a manifest holds."""

import warnings

from ensemble.errors import Notice
from ensemble.expressions import python_functions
from ensemble.model.layout.document import Document
from ensemble.model.model import Model, from_document
from ensemble.storage.manifest import MANIFEST, Manifest


def model_of(manifest: Manifest) -> Model:
    """The saved model, fit to be analysed or drawn. A Python function is not saved, and is 0."""
    data = dict(manifest["model"])
    for section in {"equations", "definitions", "new_infections"} & set(data):
        data[section] = {
            key: 0 if str(text).startswith(python_functions.LABEL) else text
            for key, text in data[section].items()
        }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", Notice)  # they are in the manifest already
        return from_document(Document(data, MANIFEST))
