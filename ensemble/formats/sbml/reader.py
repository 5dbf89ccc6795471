"""An SBML file as the sections of a model file. What cannot be carried over is refused by name."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from xml.parsers import expat

from ensemble.errors import InputError
from ensemble.formats.encodings import read_text
from ensemble.model.layout.document import Document, Sections

try:
    import libsbml
except ImportError:
    raise InputError('Reading SBML needs the extra: pip install ".[sbml]".') from None

from ensemble.formats.sbml.events import events
from ensemble.formats.sbml.quantities import Ids
from ensemble.formats.sbml.reactions import dynamics

_MAX_BYTES = 50_000_000
_MAX_NESTING = 300


def read_sbml(path: Path, infected: Sequence[str] = ()) -> Document:
    """The SBML model as the sections of a model file, with these states as the infected."""
    text = read_text(path, _MAX_BYTES, tell=True)
    text = re.sub(r"\A\s*<\?xml.*?\?>", "", text, flags=re.DOTALL)
    with Document({}, str(path)).at():
        _check_xml(text)
        source = libsbml.readSBMLFromString('<?xml version="1.0" encoding="UTF-8"?>' + text)
        if source.getModel() is None:
            raise InputError("This is not SBML: it holds no model.")
        _flatten(source)
        model = source.getModel()
        if features := list(dict.fromkeys(_unsupported(source, model))):
            raise InputError(f"This SBML model uses {', '.join(features)}, which is not supported.")
        for error in map(source.getError, range(source.getNumErrors())):
            if error.isFatal() or (error.isError() and "MathML" in error.getCategoryAsString()):
                raise InputError(f"Line {error.getLine()}: {error.getShortMessage()}.")
        try:
            data = _sections(model, list(infected))
        except RecursionError:
            raise InputError("The SBML's rules are circular, or nested too deeply.") from None
    return Document({"name": path.stem, "description": model.getName(), **data}, str(path))


def _sections(model: libsbml.Model, infected: list[str]) -> Sections:
    known = Ids(model)
    data = {"infected": [known.amounts.get(id, id) for id in infected], **known.sections()}
    data |= dynamics(known, infected)
    data["concentrations"] = [known.held(id) for id in known.floating if _is_diluted(known, id)]
    data["events"] = events(known, model)
    data["parameters"] |= known.local
    if not data["states"]:  # a run needs a state, though its rules and events may not
        clock = known.fresh("clock")
        data["states"] = {clock: 0}
        data["equations"] = {clock: "1"}
    return {key: value for key, value in data.items() if value}


def _is_diluted(known: Ids, id: str) -> bool:
    """Whether the state of a species is not its amount, which a stochastic run must know."""
    if id in known.amounts or known.volume(id) == "1":
        return False
    room = known.compartments[known.species[id].getCompartment()]
    return room.getId() in known.rules | known.initial or (room.isSetSize() and room.getSize() != 1)


def _flatten(source: libsbml.SBMLDocument) -> None:
    """Write out the submodels of the package comp."""
    if (comp := source.getPlugin("comp")) is None:
        return
    if comp.getNumExternalModelDefinitions():  # libSBML would open whatever they name
        raise InputError("This SBML model uses submodels in other files, which is not supported.")
    options = libsbml.ConversionProperties()
    options.addOption("flatten comp", True)
    options.addOption("performValidation", False)
    if source.convert(options) != libsbml.LIBSBML_OPERATION_SUCCESS:
        raise InputError("The submodels of this SBML model (the package comp) cannot be joined.")


def _check_xml(text: str) -> None:
    """Before libSBML sees it: entities can read files, and deep nesting overflows its stack."""
    parser = expat.ParserCreate()
    depth = 0

    def doctype(*_: object) -> None:
        raise InputError("SBML may not have a DOCTYPE.")

    def step(change: int) -> None:
        nonlocal depth
        depth += change
        if depth > _MAX_NESTING:
            raise InputError(f"The XML is nested more than {_MAX_NESTING} deep.")

    parser.StartDoctypeDeclHandler = doctype
    parser.StartElementHandler = lambda *_: step(1)
    parser.EndElementHandler = lambda *_: step(-1)
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise InputError(f"This is not valid XML: {error}.") from None


def _unsupported(source: libsbml.SBMLDocument, model: libsbml.Model) -> Iterator[str]:
    if model.getNumConstraints():
        yield "constraints"
    if any(rule.isAlgebraic() for rule in model.getListOfRules()):
        yield "algebraic rules"
    for reaction in model.getListOfReactions():
        if reaction.getFast():
            yield "fast reactions"
        if not reaction.isSetKineticLaw():
            yield "reactions without a kinetic law"
    if source.getLevel() <= 2:  # packages came with level 3
        return
    spaces = source.getNamespaces()
    for i in range(spaces.getNumNamespaces()):
        if spaces.getPrefix(i) and source.getPackageRequired(spaces.getURI(i)):
            yield f"the package '{spaces.getPrefix(i)}'"
