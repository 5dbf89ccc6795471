"""SBML whose events, sizes and stoichiometry change during a run, against closed forms."""

import libsbml
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ensemble

TIMES = np.array([0.5, 1.5, 2.5, 4])


def add(item, formula=None, **fields):
    for key, value in fields.items():
        getattr(item, f"set{key}")(value)
    if formula:
        item.setMath(libsbml.parseL3Formula(formula))
    return item


def parameters(model, **values):
    for name, value in values.items():
        add(model.createParameter(), Id=name, Value=value, Constant=False)


def event(model, when, changes, delay=None, priority=None, early=False, **trigger):
    own = add(model.createEvent(), UseValuesFromTriggerTime=early)
    add(own.createTrigger(), when, **{"InitialValue": True, "Persistent": True, **trigger})
    for create, formula in ((own.createDelay, delay), (own.createPriority, priority)):
        if formula:
            add(create(), formula)
    for name, formula in changes.items():
        add(own.createEventAssignment(), formula, Variable=name)


def load(document, tmp_path):
    libsbml.writeSBMLToFile(document, str(tmp_path / "m.xml"))
    return ensemble.load_model(tmp_path / "m.xml")


def test_events_without_states_before_and_after_conversion(cli, tmp_path):
    model = (document := libsbml.SBMLDocument(3, 2)).createModel()
    parameters(model, order=1, then=0, now=0, dropped=0, first=0)
    event(model, "time >= 1", {"order": "order + 3"}, priority="1")
    event(model, "time >= 1", {"order": "2 * order"}, priority="2")
    event(model, "time >= 1", {"then": "time"}, delay="1", early=True)
    event(model, "time >= 1", {"now": "time"}, delay="1")
    event(model, "time >= 1 && time < 1.2", {"dropped": "1"}, delay="1", Persistent=False)
    event(model, "time >= 0", {"first": "7"}, InitialValue=False)
    direct = load(document, tmp_path)
    cli("convert", tmp_path / "m.xml", "--to", tmp_path / "m.toml")
    expected = {"order": [1, 5, 5, 5], "then": [0, 0, 1, 1], "now": [0, 0, 2, 2]}
    for source in (direct, tmp_path / "m.toml"):
        runs = ensemble.simulate(source, times=TIMES, definitions=True)
        for name, values in (expected | {"dropped": 0, "first": 7}).items():
            assert_allclose(runs[name][0], values, 1e-9)


def test_a_growing_compartment_with_varying_stoichiometry_and_a_conversion_factor(tmp_path):
    model = (document := libsbml.SBMLDocument(3, 2)).createModel()
    add(model.createCompartment(), Id="c", Size=2, Constant=False)
    add(model.createRateRule(), "1", Variable="c")
    fields = {"HasOnlySubstanceUnits": False, "BoundaryCondition": False, "Constant": False}
    add(model.createSpecies(), Id="x", Compartment="c", InitialConcentration=4, **fields)
    parameters(model, factor=3, speed=0, before=0)
    model.setConversionFactor("factor")
    reaction = add(model.createReaction(), Id="made", Reversible=False)
    add(reaction.createProduct(), Id="n", Species="x", Constant=False)
    add(reaction.createKineticLaw(), "2")
    add(model.createAssignmentRule(), "time", Variable="n")
    add(model.createAssignmentRule(), "rateOf(x)", Variable="speed")
    add(model.createAssignmentRule(), "delay(rateOf(c), 1)", Variable="before")
    runs = ensemble.simulate(load(document, tmp_path), times=TIMES, definitions=True)
    assert_allclose(runs["before"][0], [0, 1, 1, 1])
    amount, size = 8 + 3 * TIMES**2, 2 + TIMES
    assert_allclose(runs["x"][0], amount / size, 1e-7)
    assert_allclose(runs["speed"][0], 6 * TIMES / size - amount / size**2, 1e-7)


def test_events_in_a_random_order_are_refused(tmp_path):
    model = (document := libsbml.SBMLDocument(3, 2)).createModel()
    parameters(model, x=1)
    for value in "23":
        event(model, "time > 1", {"x": value}, priority="1")
    with pytest.raises(ensemble.InputError, match="equal priority"):
        load(document, tmp_path)


def test_submodels_are_written_out_but_other_files_stay_shut(tmp_path):
    document = libsbml.SBMLDocument(libsbml.SBMLNamespaces(3, 1, "comp", 1))
    document.setPackageRequired("comp", True)
    part = add(document.getPlugin("comp").createModelDefinition(), Id="part")
    parameters(part, x=5)
    add(part.createRateRule(), "-x", Variable="x")
    add(document.createModel().getPlugin("comp").createSubmodel(), Id="a", ModelRef="part")
    assert load(document, tmp_path).start == {"a__x": 5}
    add(document.getPlugin("comp").createExternalModelDefinition(), Id="far", Source="other.xml")
    with pytest.raises(ensemble.InputError, match="other files"):
        load(document, tmp_path)


def test_copasis_rate_of_and_a_start_from_what_an_event_sets(tmp_path):
    model = (document := libsbml.SBMLDocument(3, 2)).createModel()
    parameters(model, x=0, k=2, speed=0)
    rate_of = add(model.createFunctionDefinition(), "lambda(a, NaN)", Id="rate_of")
    rate_of.setAnnotation(
        '<annotation><symbols xmlns="http://sbml.org/annotations/symbols" '
        'definition="http://en.wikipedia.org/wiki/Derivative"/></annotation>'
    )
    add(model.createInitialAssignment(), "3 * k", Symbol="x")
    add(model.createRateRule(), "k", Variable="x")
    add(model.createAssignmentRule(), "rate_of(x)", Variable="speed")
    event(model, "time >= 2", {"k": "5"})
    runs = ensemble.simulate(load(document, tmp_path), {"k": [2]}, TIMES, definitions=True)
    assert_allclose(runs["x"][0], [7, 9, 12.5, 20])
    assert_allclose(runs["speed"][0], [2, 2, 5, 5])


def test_events_of_equal_priority_fail_only_if_they_meet(tmp_path):
    model = (document := libsbml.SBMLDocument(3, 2)).createModel()
    parameters(model, x=1, later=2)
    event(model, "time >= 1", {"x": "x + 3"}, priority="1")
    event(model, "time >= later", {"x": "2 * x"}, priority="1")
    runs = ensemble.simulate(load(document, tmp_path), {"later": [2, 1]}, [3], definitions=True)
    assert_allclose(runs["x"][:, 0], [8, np.nan])
    assert "equal priority" in runs.reason[1]
