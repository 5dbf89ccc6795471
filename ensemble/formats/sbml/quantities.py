"""An SBML model's species, parameters and compartments: which change, and how each starts."""

import re
from collections import defaultdict
from typing import NamedTuple

import libsbml

from ensemble.errors import InputError
from ensemble.expressions.evaluation import read_expression, read_number
from ensemble.expressions.nodes import names_in
from ensemble.formats.sbml import mathml
from ensemble.model.layout.document import Sections

_RESERVED = ("t", "time", "pi", "and", "or", "not")
_NAME, _TIME = re.compile(r"(?<![\w.])[^\W\d]\w*\b(?!\()"), re.compile(r"\bt\b")


def safe(id: str) -> str:
    """The name that an id has in a model file."""
    return f"{id}_" if id in _RESERVED else id


def _by_id(items: libsbml.ListOf) -> dict[str, libsbml.SBase]:
    return {item.getId(): item for item in items}


class Change(NamedTuple):
    """What a reaction does to one species, with each part as text."""

    sign: int  # -1 for a loss, and 1 for a gain
    stoichiometry: str
    rate: str  # the kinetic law
    volume: str  # what turns an amount into the value that the model holds

    @property
    def flow(self) -> str:
        """The size of the change in a unit of time."""
        if self.stoichiometry == self.volume == "1":
            return self.rate
        count, rate = mathml.enclosed(self.stoichiometry), mathml.enclosed(self.rate)
        return f"{count} * {rate} / {self.volume}"


class Ids:
    """The ids of a model. A concentration in a compartment that changes is held as its amount."""

    def __init__(self, model: libsbml.Model) -> None:
        functions = _by_id(model.getListOfFunctionDefinitions())
        self.model, self.math = model, mathml.Translator(functions, self.delay, self.rate_of)
        self.species = _by_id(model.getListOfSpecies())
        self.reactions = _by_id(model.getListOfReactions())
        self.compartments = _by_id(model.getListOfCompartments())
        given = (a for a in model.getListOfInitialAssignments() if a.isSetMath())
        self.initial = {a.getSymbol(): a.getMath() for a in given}
        rules = [rule for rule in model.getListOfRules() if rule.isSetMath()]
        self.rules = {r.getVariable(): r.getMath() for r in rules if r.isAssignment()}
        self.rates = {r.getVariable(): r.getMath() for r in rules if r.isRate()}
        self.set = {
            a.getVariable()
            for event in model.getListOfEvents()
            if event.isSetTrigger() and event.getTrigger().isSetMath()
            for a in event.getListOfEventAssignments()
            if a.isSetMath()
        }
        changing = {*self.rules, *self.rates, *self.set}
        self.counts = {
            part.getId(): part
            for reaction in self.reactions.values()
            for part in (*reaction.getListOfReactants(), *reaction.getListOfProducts())
            if part.isSetId()
        }
        others = (self.compartments | self.counts).items()
        self.items = self.species | _by_id(model.getListOfParameters())
        self.items |= {id: x for id, x in others if id in changing or id in self.initial}
        self.floating = [
            id
            for id, s in self.species.items()
            if not (s.getBoundaryCondition() or s.getConstant() or id in self.rules | self.rates)
        ]
        self.states = [id for id in self.items if id in self.floating or id in self.rates]
        self.ids = {safe(id): id for id in self.items}
        if len(self.ids) < len(self.items):
            id = next(id for id in self.items if id in _RESERVED and safe(id) in self.items)
            raise InputError(f"'{id}' is reserved, and '{safe(id)}' is taken. Rename one of them.")
        self.local: dict[str, float] = {}
        self.local_names: dict[tuple[str, str], str] = {}
        self._taken = set(self.ids)
        self.diluted = [
            id
            for id, s in self.species.items()
            if s.getCompartment() in changing and self.volume(id) != "1" and id not in self.rules
        ]
        self.amounts = {x: self.fresh(f"{x}_amount") for x in self.diluted if x not in self.rates}
        self.moving = {"t", *map(self.held, [*self.states, *self.set])}
        self.formulas = {id: f"{name} / {self.volume(id)}" for id, name in self.amounts.items()}
        self.formulas |= {id: self.text(math) for id, math in self.rules.items()}
        self._reads: dict[str, set[str]] = {}

    def fresh(self, name: str) -> str:
        """The name, made one that nothing else has."""
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        return name

    def held(self, id: str) -> str:
        """The state or parameter that reactions and events change for this id."""
        return self.amounts.get(id) or safe(id)

    def text(self, math: libsbml.ASTNode) -> str:
        """A formula as text."""
        return self.math.text(math, self.name)

    def name(self, id: str) -> str:
        """The text that stands for an id."""
        if id in self.reactions:
            return mathml.enclosed(self.rate(self.reactions[id]))
        if id not in self.items and (id in self.compartments or id in self.counts):
            return mathml.enclosed(_size((self.compartments | self.counts)[id]))
        return safe(id)

    def rate(self, reaction: libsbml.Reaction) -> str:
        """The kinetic law. Its local parameters are named after the reaction."""
        law, names = reaction.getKineticLaw(), {}
        for parameter in map(law.getParameter, range(law.getNumParameters())):
            key = reaction.getId(), parameter.getId()
            name = self.local_names.get(key) or self.fresh("_".join(key))
            self.local_names[key] = name
            names[parameter.getId()] = name
            self.local[name] = parameter.getValue()
        return self.math.text(law.getMath(), lambda id: names.get(id) or self.name(id))

    def changes(self, reaction: libsbml.Reaction) -> dict[str, Change]:
        """The net change that the reaction makes to each species, if it makes any."""
        fixed: dict[str, float] = defaultdict(float)
        varying: dict[str, list[tuple[int, str]]] = defaultdict(list)
        for sign, parts in ((-1, reaction.getListOfReactants()), (1, reaction.getListOfProducts())):
            for part in (part for part in parts if part.getSpecies() in self.floating):
                id = part.getSpecies()
                fixed[id] += 0
                if part.isSetStoichiometryMath():
                    varying[id].append((sign, self.text(part.getStoichiometryMath().getMath())))
                elif part.getId() in self.items:
                    varying[id].append((sign, safe(part.getId())))
                else:
                    fixed[id] += sign * float(_size(part)) / part.getDenominator()
        changes, rate = {}, self.rate(reaction)
        for id, net in fixed.items():
            counts = varying[id]
            if net:
                counts.append((1 if net > 0 else -1, mathml.number(abs(net))))
            if counts:
                changes[id] = self._change(id, counts, rate)
        return changes

    def _change(self, id: str, counts: list[tuple[int, str]], rate: str) -> Change:
        """The change by these signed stoichiometries, which takes the sign of the first."""
        sign, count = counts[0][0], mathml.enclosed(counts[0][1])
        for other_sign, other in counts[1:]:
            count += f" {'+' if other_sign == sign else '-'} {mathml.enclosed(other)}"
        if factor := self.species[id].getConversionFactor() or self.model.getConversionFactor():
            count = f"{mathml.enclosed(count)} * {self.name(factor)}"
        volume = "1" if id in self.amounts else self.volume(id)
        return Change(sign=sign, stoichiometry=count, rate=rate, volume=volume)

    def rate_of(self, name: str) -> str:
        """How fast the quantity of this name changes."""
        id = self.ids.get(name, "")
        if id in self.rates:
            return self.text(self.rates[id])
        if id in self.rules or not (id or name in self.local or not _NAME.search(name)):
            raise InputError(f"rateOf({name}) is not supported: a rule or formula gives its value.")
        net = "0"
        for reaction in self.reactions.values():
            if id in self.floating and _involves(reaction, id):
                change = self.changes(reaction).get(id)
                if change:
                    net += f" {'+' if change.sign > 0 else '-'} {mathml.enclosed(change.flow)}"
        if id not in self.amounts:
            return net
        return f"({net} - {name} * ({self.rate_of(self.volume(id))})) / {self.volume(id)}"

    def delay(self, text: str, length: str) -> str:
        """`text` some time ago. Before time 0, rules and initial assignments still hold."""

        def earlier(match: re.Match[str]) -> str:
            name, id = match[0], self.ids.get(match[0])
            if name == "t":
                return f"(t - {mathml.enclosed(length)})"
            if id in self.rules:
                return mathml.enclosed(_NAME.sub(earlier, self.text(self.rules[id])))
            if id in self.amounts:
                return mathml.enclosed(_NAME.sub(earlier, self.formulas[id]))
            if name not in self.moving:
                return name
            past = f"delay({name}, {length})"
            before = _NAME.sub(earlier, self.text(self.initial[id])) if id in self.initial else ""
            return f"if(t < {length}, {before}, {past})" if _TIME.search(before) else past

        shifted = _NAME.sub(earlier, text)
        return shifted if _TIME.search(shifted) else f"delay({text}, {length})"

    def reads(self, text: str) -> set[str]:
        """The states, time and parameters set by events that `text` depends on."""
        if text not in self._reads:
            names = set(names_in(read_expression(text)))
            through = (self.reads(x) for id, x in self.formulas.items() if safe(id) in names)
            self._reads[text] = (names & self.moving).union(*through)
        return self._reads[text]

    def volume(self, id: str) -> str:
        """What an amount is divided by to give the species' own value."""
        s = self.species[id]
        return "1" if s.getHasOnlySubstanceUnits() else self.name(s.getCompartment())

    def _given(self, id: str) -> str:
        """What the file says of the value at time 0."""
        if id in self.rules | self.initial:
            return self.text((self.initial | self.rules)[id])
        item = self.items[id]
        if id in self.compartments or id in self.counts:
            return _size(item)
        if id not in self.species:
            if not item.isSetValue():
                raise InputError(f"The parameter {id} has no value.")
            return mathml.number(item.getValue())
        if item.isSetInitialAmount():
            return f"{mathml.number(item.getInitialAmount())} / {self.volume(id)}"
        if not item.isSetInitialConcentration():
            raise InputError(f"The species {id} has no initial value.")
        size = self.name(item.getCompartment()) if item.getHasOnlySubstanceUnits() else "1"
        return f"{mathml.number(item.getInitialConcentration())} * {size}"

    def _is_definition(self, id: str) -> bool:
        return id in self.amounts or (id in self.rules and bool(self.reads(self.formulas[id])))

    def _at_start(self, text: str, as_state: bool) -> str:
        """The text at time 0, in terms of parameters and start values."""

        def name(match: re.Match[str]) -> str:
            id = self.ids.get(match[0], "")
            if self._is_definition(id):
                return mathml.enclosed(self._at_start(self._given(id), as_state))
            if match[0] == "t":
                return "0"
            changes = id in self.states or id in self.set
            return f"{match[0]}(0)" if changes and not as_state else match[0]

        return _NAME.sub(name, text)

    def sections(self) -> Sections:
        """The states, parameters and definitions."""
        varying = {id: x for id, x in self.formulas.items() if self._is_definition(id)}
        data: Sections = {"states": {}, "parameters": {}}
        data["definitions"] = {safe(id): text for id, text in varying.items()}
        for id, item in self.items.items():
            if id in self.amounts:
                given = f"({self._given(id)}) * {self.volume(id)}"
                if item.isSetInitialAmount() and id not in self.initial:
                    given = mathml.number(item.getInitialAmount())
            elif id in varying:
                continue
            else:
                given = self._given(id)
            text = self._at_start(given, id in self.states)
            entry = {"value": text if names_in(read_expression(text)) else read_number(text)}
            if item.getName() not in ("", id):
                entry["description"] = item.getName()
            data["states" if id in self.states else "parameters"][self.held(id)] = entry
        return data


def _size(item: libsbml.Compartment | libsbml.SpeciesReference) -> str:
    """A compartment's size or a stoichiometry. One that is not given is 1."""
    if isinstance(item, libsbml.Compartment):
        return mathml.number(item.getSize() if item.isSetSize() else 1.0)
    return mathml.number(item.getStoichiometry() if item.isSetStoichiometry() else 1.0)


def _involves(reaction: libsbml.Reaction, id: str) -> bool:
    return reaction.getReactant(id) is not None or reaction.getProduct(id) is not None
