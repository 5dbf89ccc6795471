"""SBML's events as the [events] of a model file."""

import itertools

import libsbml

from ensemble.errors import InputError
from ensemble.formats.sbml.quantities import Ids, safe
from ensemble.model.layout.document import Sections


def events(known: Ids, model: libsbml.Model) -> Sections:
    """Each event that can change something."""
    found: Sections = {}
    for number, event in enumerate(model.getListOfEvents(), 1):
        when = _formula(known, event.getTrigger())
        if not when or not (changes := _changes(known, event)):
            continue
        entry: Sections = {"when": when}
        for key, part in (("delay", event.getDelay()), ("priority", event.getPriority())):
            entry |= {key: text} if (text := _formula(known, part)) else {}
        entry |= {} if event.getTrigger().getInitialValue() else {"at_start": True}
        entry |= {} if event.getTrigger().getPersistent() else {"persistent": False}
        if event.getUseValuesFromTriggerTime() and ("delay" in entry or model.getNumEvents() > 1):
            entry["values_from"] = "trigger"
        name = event.getId() or f"event_{number}"
        while name in found:
            name += "_"
        found[name] = entry | {"set": changes}
    ranked = [entry for entry in found.values() if "priority" in entry]
    for first, second in itertools.combinations(ranked, 2):
        if first["priority"] != second["priority"]:
            continue
        if all(first.get(key) == second.get(key) for key in ("when", "delay")):
            raise InputError(
                "This SBML model uses events of equal priority at one moment, which go in a "
                "random order. That is not supported: give each its own."
            )
        first["ties"] = second["ties"] = "fail"  # only a run can show whether they meet
    return found


def _formula(known: Ids, part: libsbml.SBase | None) -> str:
    return known.text(part.getMath()) if part is not None and part.isSetMath() else ""


def _changes(known: Ids, event: libsbml.Event) -> dict[str, str]:
    """What is held for each id that the event sets, with its new value."""
    given = {a.getVariable(): _formula(known, a) for a in event.getListOfEventAssignments()}
    given = {id: text for id, text in given.items() if text}
    changes = {known.held(id): text for id, text in given.items()}
    for id in known.diluted:
        room, size = known.species[id].getCompartment(), known.volume(id)
        if id in known.amounts:
            if id not in given:
                continue
            changes[known.held(id)] = f"({given[id]}) * {size}"
        elif room in given:  # its amount stays as it is
            changes[safe(id)] = f"({given.get(id, safe(id))}) * {size} / ({given[room]})"
        elif room in known.rules and known.reads(size) & set(changes):
            raise InputError(f"An event that resizes {room} through a rule is not supported.")
        else:
            continue
        if event.isSetDelay() and event.getUseValuesFromTriggerTime():
            raise InputError(
                f"This SBML model sets {id} after a delay, while its compartment changes size. "
                "That is not supported."
            )
    return changes
