"""SBML's events as the [events] of a model file."""

import itertools

import libsbml

from ensemble.errors import InputError
from ensemble.formats.sbml.quantities import Ids, safe
from ensemble.model.layout.document import Sections


def events(known: Ids, model: libsbml.Model) -> Sections:
    """Each event that can change something."""
    by_name: Sections = {}
    for number, event in enumerate(model.getListOfEvents(), 1):
        when = _formula(known, event.getTrigger())
        if not when:
            continue
        changes = _changes(known, event)
        if not changes:
            continue
        entry: Sections = {"when": when}
        for key, part in (("delay", event.getDelay()), ("priority", event.getPriority())):
            if text := _formula(known, part):
                entry[key] = text
        if not event.getTrigger().getInitialValue():
            entry["at_start"] = True
        if not event.getTrigger().getPersistent():
            entry["persistent"] = False
        if event.getUseValuesFromTriggerTime() and ("delay" in entry or model.getNumEvents() > 1):
            entry["values_from"] = "trigger"
        name = event.getId() or f"event_{number}"
        while name in by_name:
            name += "_"
        by_name[name] = entry | {"set": changes}
    ranked = [entry for entry in by_name.values() if "priority" in entry]
    for first, second in itertools.combinations(ranked, 2):
        if first["priority"] != second["priority"]:
            continue
        if all(first.get(key) == second.get(key) for key in ("when", "delay")):
            raise InputError(
                "This SBML model uses events of equal priority at one moment, which go in a "
                "random order. That is not supported: give each its own."
            )
        first["ties"] = second["ties"] = "fail"  # only a run can show whether they meet
    return by_name


def _formula(known: Ids, part: libsbml.SBase | None) -> str:
    return known.text(part.getMath()) if part is not None and part.isSetMath() else ""


def _changes(known: Ids, event: libsbml.Event) -> dict[str, str]:
    """What is held for each id that the event sets, with its new value."""
    given = {a.getVariable(): _formula(known, a) for a in event.getListOfEventAssignments()}
    given = {id: text for id, text in given.items() if text}
    changes = {known.held(id): text for id, text in given.items()}
    for id in known.diluted:
        room = known.species[id].getCompartment()
        size = known.volume(id)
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
