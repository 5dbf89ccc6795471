import libsbml
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose

import ensemble


def build():
    """An SIS in a volume of 2, with a switch, a function, a rate rule and a local parameter."""
    document = libsbml.SBMLDocument(3, 1)
    model = document.createModel()

    def add(item, formula=None, **fields):
        for key, value in fields.items():
            getattr(item, f"set{key}")(value)
        if formula:
            item.setMath(libsbml.parseL3Formula(formula))
        return item

    add(model.createCompartment(), Id="town", Size=2, Constant=True)
    add(model.createFunctionDefinition(), "lambda(k, a, b, n, k * a * b / n)", Id="contact")
    for name, amount in (("S", 0), ("I", 20)):
        fields = {"HasOnlySubstanceUnits": False, "BoundaryCondition": False, "Constant": False}
        add(model.createSpecies(), Id=name, Compartment="town", InitialAmount=amount, **fields)
    for name, value in (("high", 0), ("size", 500), ("beta", 0), ("N", 0), ("days", 0)):
        add(model.createParameter(), Id=name, Value=value, Constant=name in ("high", "size"))
    add(model.createInitialAssignment(), "size - I", Symbol="S")
    add(model.createAssignmentRule(), "piecewise(0.3, high == 0, 0.6)", Variable="beta")
    add(model.createAssignmentRule(), "S + I", Variable="N")
    add(model.createRateRule(), "I - (-I) / 2^2 + log10(100) * sqrt(4)", Variable="days")
    for name, formula, before, after in (
        ("infection", "town * contact(beta, S, I, N)", {"S": 1, "I": 1}, {"I": 2}),
        ("recovery", "k * I", {"I": 1}, {"S": 1}),
    ):
        reaction = add(model.createReaction(), Id=name, Reversible=False, Fast=False)
        for create, side in ((reaction.createReactant, before), (reaction.createProduct, after)):
            for species, count in side.items():
                add(create(), Species=species, Stoichiometry=count, Constant=True)
        law = add(reaction.createKineticLaw(), formula)
    add(law.createLocalParameter(), Id="k", Value=0.2)
    return document


def test_against_scipy_and_after_conversion(cli):
    libsbml.writeSBMLToFile(build(), "sis.xml")
    cli("convert", "sis.xml", "--infected", "I", "--to", "sis.toml")

    def rates(y, t, p):
        change = 0.3 * y[0] * y[1] / (y[0] + y[1]) - 0.1 * y[1]
        return [-change, change, 1.25 * y[1] + 4]

    expected = oracles.path(rates, None, [490, 10, 0], np.linspace(0, 50, 6))
    for file in ("sis.xml", "sis.toml"):
        table = cli("simulate", file, "--until", 50, "--points", 6, "--format", "csv").csv()
        assert_allclose(table[["S", "I", "days"]], expected, rtol=1e-6)
        model = ensemble.load_model(file, infected=["I"])
        local = ensemble.local_sensitivity(model.set(high=1), "R0").set_index("parameter")
        assert_allclose(local.loc[["beta", "recovery_k"], ["value", "index"]], [[6, 1], [6, -1]])
        assert ensemble.sample(model, 8)["beta"].between(0.24, 0.36).all()


@pytest.mark.parametrize(
    "change, name",
    [
        (lambda m: m.createEvent(), "events"),
        (
            lambda m: m.createAlgebraicRule().setMath(libsbml.parseL3Formula("S - I")),
            "algebraic rules",
        ),
        (lambda m: m.getReaction(0).setFast(True), "fast reactions"),
        (lambda m: m.setConversionFactor("size"), "conversion factors"),
        (lambda m: m.getRule(1).setMath(libsbml.parseL3Formula("factorial(S)")), "factorial"),
        (lambda m: m.getRule(1).setMath(libsbml.parseL3Formula("N + S")), "circular"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(tmp_path, change, name):
    change((document := build()).getModel())
    libsbml.writeSBMLToFile(document, str(tmp_path / "m.xml"))
    with pytest.raises(ensemble.InputError, match=name):
        ensemble.load_model(tmp_path / "m.xml")


@pytest.mark.parametrize(
    "text, message",
    [
        ('<!DOCTYPE a [<!ENTITY b "c">]><a/>', "DOCTYPE"),
        ("<a>" * 9999, "nested"),
        ("<a/>", "not SBML"),
        ("a", "not valid XML"),
    ],
    ids=lambda text: text[:12],
)
def test_other_xml_is_refused(written, text, message):
    with pytest.raises(ensemble.InputError, match=message):
        written(text, "m.xml")
