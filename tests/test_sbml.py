"""SBML files, written here, against the closed forms of their equations."""

import contextlib
import warnings

import libsbml
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ocp


def math(formula):
    return libsbml.writeMathMLToString(libsbml.parseL3Formula(formula)).split("?>", 1)[1]


def sbml(law="k*A*cell", more="", parameters="", functions=""):
    """A turns into two of B, in a compartment of size 2. A is a concentration, B an amount."""
    return f"""<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2">
<model name="Decay &quot;A&quot;" timeUnits="day">{functions}
<listOfUnitDefinitions><unitDefinition id="day"><listOfUnits>
<unit kind="second" exponent="1" scale="0" multiplier="86400"/></listOfUnits>
</unitDefinition></listOfUnitDefinitions>
<listOfCompartments><compartment id="cell" size="2" constant="true"/></listOfCompartments>
<listOfSpecies>
<species id="A" name="The ill" compartment="cell" initialAmount="20"
 hasOnlySubstanceUnits="false" boundaryCondition="false" constant="false"/>
<species id="B" compartment="cell" initialAmount="0"
 hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false"/>
</listOfSpecies>
<listOfParameters><parameter id="k" value="0.1" constant="false"/>{parameters}</listOfParameters>
<listOfReactions><reaction id="r" reversible="false">
<listOfReactants>
<speciesReference species="A" stoichiometry="1" constant="true"/></listOfReactants>
<listOfProducts><speciesReference species="B" stoichiometry="2" constant="true"/></listOfProducts>
<kineticLaw>{math(law)}
<listOfLocalParameters><localParameter id="t" value="3"/></listOfLocalParameters></kineticLaw>
</reaction></listOfReactions>{more}</model></sbml>"""


def event(trigger, target, value, delay=0):
    return f"""<event useValuesFromTriggerTime="true">
<trigger initialValue="true" persistent="true">{math(trigger)}</trigger>
<delay>{math(str(delay))}</delay><listOfEventAssignments>
<eventAssignment variable="{target}">{math(value)}</eventAssignment>
</listOfEventAssignments></event>"""


def events(*each):
    return f"<listOfEvents>{''.join(each)}</listOfEvents>"


def initially(symbol, formula):
    own = f'<initialAssignment symbol="{symbol}">{math(formula)}</initialAssignment>'
    return f"<listOfInitialAssignments>{own}</listOfInitialAssignments>"


def rule(kind, variable, formula):
    return f'<listOfRules><{kind} variable="{variable}">{math(formula)}</{kind}></listOfRules>'


@pytest.fixture
def imported(tmp_path):
    def from_text(text):
        (tmp_path / "m.xml").write_text(text)
        return ocp.from_sbml(tmp_path / "m.xml", end=10)

    return from_text


SPARE = '<parameter id="step" value="1" constant="false"/>'
FUNCTION = (
    f"<listOfFunctionDefinitions><functionDefinition "
    f'id="f">{math("lambda(A, k, k*A/2)")}</functionDefinition></listOfFunctionDefinitions>'
)
# Each with -log(A/10) at t = 10.
CASES = {
    "reaction": (sbml(), 1),
    "local parameter": (sbml("t*k*A*cell"), 3),
    "function": (sbml("f(k, A)*cell", functions=FUNCTION), 0.5),
    "initial assignment": (sbml(more=initially("k", "A/50")), 2),
    "assignment rule": (sbml(more=rule("assignmentRule", "k", "time/100")), 0.5),
    "rate rule": (sbml(more=rule("rateRule", "k", "0.02")), 2),
    "piecewise": (sbml("piecewise(k, time < 2 || time >= 7, 3*k, time > 6, 0)*A*cell"), 0.8),
    "strict comparison": (sbml("piecewise(1, k > 0.1, k)*A*cell"), 1),
    "reserved name": (sbml("piecewise(step, time > 9, 0)*A*cell", parameters=SPARE), 1),
    "events on a parameter": (
        sbml(more=events(event("time > 8", "k", "3*k"), event("time >= 4", "k", "time/20"))),
        2.4,
    ),
    "initial value before an event at the start": (
        sbml(
            "step*A*cell + k*A*cell",
            more=initially("step", "k") + events(event("time > 0", "k", "0.3")),
            parameters=SPARE,
        ),
        4,
    ),
    "delayed event": (sbml(more=events(event("2*time > 8 && time < 6", "k", "time/20", 1))), 1.5),
    "event on a species": (sbml(more=events(event("time > 5", "A", "A/exponentiale"))), 2),
    "event that reads a state": (sbml(more=events(event("time > 5", "k", "ln(10/A)"))), 3),
}


@pytest.mark.parametrize("name", CASES)
def test_against_the_closed_form(imported, name):
    text, exponent = CASES[name]
    final = ocp.simulate(imported(text)).to_frame([10]).iloc[0]
    assert pytest.approx(10 * np.exp(-exponent), rel=1e-8) == final.A
    if name != "event on a species":
        assert pytest.approx(4 * (10 - final.A), rel=1e-8) == final.B


def test_names_and_units_are_kept_and_an_earlier_file_is_not_lost(cli, tmp_path):
    (tmp_path / "m.xml").write_text(sbml("t*k*A*cell"))
    (tmp_path / "m.toml").write_text("my controls")
    assert cli("import", tmp_path / "m.xml", "--end", 5, "--out", tmp_path / "m.toml").code == 0
    document = ocp.load(tmp_path / "m.toml").to_dict()
    assert (document["title"], document["time"]) == ('Decay "A"', {"end": 5, "unit": "days"})
    assert document["states"]["A"]["label"] == "The ill"
    assert (tmp_path / "previous-m.toml").read_text() == "my controls"


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (sbml("floor(A)"), r"r: has floor\(\)"),
        (
            sbml(more=events(event("A < 5", "k", "0"))),
            "its trigger or delay reads a quantity that changes",
        ),
        (sbml(more=events(event("time > 5", "cell", "1"))), "sets cell"),
        (
            sbml(more=f"<listOfRules><algebraicRule>{math('k - 1')}</algebraicRule></listOfRules>"),
            "algebraic rule",
        ),
        (sbml(more=rule("assignmentRule", "k", "k + 1")), "circular"),
        (
            sbml().replace("<sbml ", '<!DOCTYPE x [<!ENTITY e SYSTEM "other.txt">]><sbml '),
            "could read other files",
        ),
        (sbml()[:400], "not readable SBML"),
        ('<COPASI versionMajor="4"></COPASI>', "Export SBML"),
    ],
    ids=range(8),
)
def test_what_cannot_be_translated_is_refused_by_name(imported, text, said):
    with pytest.raises(ocp.InputError, match=f"m.xml: .*{said}"):
        imported(text)


def test_what_the_dynamics_do_not_read_is_left_out_by_name(imported):
    with pytest.warns(ocp.ModelWarning, match="left out: .*step_"):
        model = imported(sbml(parameters=SPARE, more=events(event("A < 5", "step", "time"))))
    assert model.states == ("A", "B")


@settings(max_examples=120)
@given(st.sampled_from(sorted(CASES)), st.data())
def test_a_damaged_file_gives_a_model_or_our_own_error(tmp_path_factory, name, data):
    parts = CASES[name][0].replace(">", ">\0").replace('" ', '" \0').split("\0")
    first = data.draw(st.integers(0, len(parts) - 1))
    del parts[first : first + data.draw(st.integers(1, 3))]
    (file := tmp_path_factory.getbasetemp() / "damaged.xml").write_text("".join(parts))
    with contextlib.suppress(ocp.InputError), warnings.catch_warnings(action="ignore"):
        assert ocp.from_sbml(file, end=1).states


def test_a_constant_species_keeps_its_amount_in_a_compartment_that_grows(imported):
    text = sbml(law="k*A", more=rule("rateRule", "cell", "0.5")).replace(
        '2" constant="true"/></listOfComp', '2" constant="false"/></listOfComp'
    )
    text = text.replace(
        'boundaryCondition="false" constant="false"', 'boundaryCondition="true" constant="true"', 1
    )
    final = ocp.simulate(imported(text)).to_frame([10]).iloc[0]
    assert pytest.approx([20 / 7, 8 * np.log(3.5)]) == [final.A, final.B]


def test_an_event_that_resizes_a_compartment_is_refused(imported):
    text = sbml(law="0", more=events(event("time >= 1", "cell", "4")))
    with pytest.raises(ocp.InputError, match="the size of the compartment of A"):
        imported(text)
