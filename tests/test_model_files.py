"""Model files as people write them, and the same problems built in Python."""

import pickle

import pytest
from helpers import DATA, edited

import ocp

CLEAN = """title = "Épidémie"
[time]
end = 100
[parameters]
beta = 0.437
mu = 0.032
A = 200
[states]
S = { initial = 0.95, rate = "-beta*S*I - u*S" }
I = { initial = 0.05, rate = "beta*S*I - mu*I" }
[controls]
u = { min = 0, max = 1 }
[objective]
sense = "maximize"
running = "-I - A/2*u^2"
"""


@pytest.fixture
def load(tmp_path):
    def from_content(content):
        path = tmp_path / "model.toml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return ocp.load(path)

    return from_content


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("ending", ["\n", "\r\n"])
def test_encodings_and_line_endings(load, encoding, ending):
    assert load(CLEAN.replace("\n", ending).encode(encoding)) == load(CLEAN)


@pytest.mark.parametrize(
    ("clean", "typed"),
    [
        ("-beta*S*I - u*S", "−β·S(t)×I(t) − u(t).*S"),
        ("A/2*u^2", "A./2*u²"),
        ("beta = ", "β = "),
        ("maximize", "Maximise"),
        ("0.437", '"0.437"'),
        ("mu = 0.032", "mu\u00a0=\u00a032e−3"),
        ("max = 1", "max = inf"),
        ("A = 200", 'A = "2*B"\nB = "1e2"'),
    ],
)
def test_other_spellings_give_the_same_result(load, clean, typed):
    results = [
        ocp.simulate(load(text), controls={"u": 0.1}).objective
        for text in (CLEAN, CLEAN.replace(clean, typed))
    ]
    assert results[1] == pytest.approx(results[0], rel=1e-12)


@pytest.mark.parametrize(
    ("clean", "typed", "said"),
    [
        ("0.437", "0,437", "line 5 .*decimals with a point"),
        ("0.95,", "0,95,", "line 9 .*decimals with a point"),
        ("A = 200", "A = 224.081.587", "line 7 .*thousands separators"),
        ('"maximize"', "“maximize”", "line 14 .*curly quotes"),
        ("0.032", "1/(70*365)", "line 6 .*needs quotes"),
        ("0.032", "0.032;", "line 6 .*semicolon"),
        ("A = 200", "A = 200\nA = 300", "line 8 .*declared twice"),
        ("A = 200", "A = 200\nS = 3", r"states.S: .*declared twice.*\[parameters\]"),
        ("A = 200", 'A = "B"\nB = "2*A"', "circular definition: A -> B -> A"),
        (
            "[states]",
            '[definitions]\np = "q"\nq = "p"\n[states]',
            "circular definition: p -> q -> p",
        ),
        ("min = 0, max = 1", "min = 2, max = 1", "controls.u: min 2 is above max 1"),
        ("initial = 0.05", "initial = 0.05, max = 0.01", "states.I.initial: 0.05 is outside"),
        ("mu*I", "mu*I(t + 2)", "states.I.rate: the delay of I is -2"),
        ("mu*I", "mu*I(1 - u)", r"must hold t.*I\*\(\.\.\.\)"),
        ("initial = 0.05", "inital = 0.05", "states.I.inital: unknown key. Did you mean 'initial'"),
        ("[objective]", "[objectives]", "Did you mean 'objective'"),
        ("maximize", "maxmize", "Did you mean 'maximize'"),
        ("-beta*S", "-bta*S", "states.S.rate: unknown name 'bta'. Did you mean 'beta'"),
        ("max = 1", 'max = "1/S"', "controls.u.max: depends on 'S'.*path"),
        ("0.437", "nan", "parameters.beta: expected a finite number"),
        ("0.437", "true", "parameters.beta: expected a number"),
        ("end = 100", "end = -1", "time.end: -1 is not after the start"),
        ("max = 1", "max = 1, hold = 1e-6", "more than 2000 periods"),
        (
            "[controls]",
            "[scenarios]\nlow = { betta = 1 }\n[controls]",
            "scenarios.low: .*Did you mean 'beta'",
        ),
        (
            "[controls]",
            '[epidemic]\ninfected = ["J"]\n[controls]',
            "epidemic.infected: unknown name 'J'",
        ),
        (
            "[controls]",
            '[claims]\nadjoints = { S = "lamda_S" }\n[controls]',
            "Did you mean 'lambda_S'",
        ),
        ("[controls]", '[constraints]\npath = ["u < 1"]\n[controls]', "needs one of <=, >= or =="),
        ("[controls]", '[constraints]\nfinal = ["u <= 1"]\n[controls]', "no controls or delays"),
        (
            "[controls]",
            '[constraints]\nintegral = ["3 >= u"]\n[controls]',
            "right side: depends on 'u'",
        ),
        ("[time]", "format = 2\n[time]", "Upgrade ocp"),
    ],
)
def test_mistakes_are_named(load, clean, typed, said):
    with pytest.raises(ocp.InputError, match=f"model.toml: .*{said}"):
        load(CLEAN.replace(clean, typed))


@pytest.mark.parametrize(
    ("content", "said"),
    [
        (b"#" * 3_000_000, "limit of 2 MB"),
        (b"\x89PNG\0\0\0\0\x81", "not a text file"),
        (b"", "time: is missing"),
        ('title = "Эпидемия"'.encode("cp1251"), "Save it as plain UTF-8"),
        (b"a = " + b"[" * 5000, "nested"),
    ],
    ids=["huge", "binary", "empty", "Cyrillic code page", "deep"],
)
def test_files_that_are_no_model(load, content, said):
    with pytest.raises(ocp.InputError, match=said):
        load(content)


def test_limits_on_states_and_on_definitions():
    with pytest.raises(ocp.InputError, match="above the limit of 20000"):
        ocp.Problem(
            time={"end": 1}, states={f"x{i}": {"initial": 0, "rate": 0} for i in range(20_001)}
        )
    chain = {f"d{i}": f"d{i + 1} + 1" for i in range(100)} | {"d100": "I"}
    with pytest.raises(ocp.InputError, match="nested deeper than 60"):
        edited("ebola", definitions=chain)


def test_definitions_that_double_at_every_step_stay_cheap():
    doubling = {f"d{i}": f"d{i + 1}/4 + 3*d{i + 1}/4" for i in range(50)} | {"d50": "mu*I"}
    model = edited("ebola", definitions=doubling, states__I__rate="beta*S*I - d0")
    assert ocp.simulate(model).objective == pytest.approx(ocp.simulate(ocp.load("ebola")).objective)
    assert "d50 = mu*I" in ocp.derive(model).to_text()


@pytest.mark.parametrize(
    ("section", "entry"), [("parameters", 1), ("controls", {"min": 0, "max": 1})]
)
def test_what_nothing_uses_is_warned_of(section, entry):
    with pytest.warns(ocp.ModelWarning, match=f"{section}.spare: nothing uses it"):
        edited("ebola", **{f"{section}__spare": entry})


def test_misspellings_in_python():
    ebola = ocp.load("ebola")
    for action, said in [
        (lambda: ebola.with_parameters(bta=1), "Did you mean 'beta'"),
        (lambda: ebola.with_parameters(u=1), r"declared in \[controls\]"),
        (lambda: ocp.Problem(**ebola.to_dict(), constraint={}), "Did you mean 'constraints'"),
        (
            lambda: ocp.load("diphtheria").with_scenario("costly-campain"),
            "Did you mean 'costly-campaign'",
        ),
        (lambda: ocp.solve(ebola, method="swep"), "Did you mean 'sweep'"),
        (lambda: ocp.simulate(ebola, controls={"U": 1}), "Did you mean 'u'"),
        (lambda: ocp.solve("ebola"), r"ocp\.load"),
    ]:
        with pytest.raises(ocp.InputError, match=said):
            action()


def test_a_problem_is_immutable_and_derived_parameters_follow():
    model = edited("ebola", parameters__A="100*B", parameters__B=2)
    with pytest.warns(ocp.ModelWarning, match="with_parameters"):
        model.parameters["B"] = model.to_dict()["parameters"]["B"] = 9
    assert model.with_parameters(B=3).parameters["A"] == 300
    assert model.parameters["A"] == 200
    with pytest.raises(AttributeError):
        model.title = "other"


def test_a_problem_survives_toml_and_pickle(load):
    model = ocp.load("seir-delay")
    assert load(model.to_toml()) == model == pickle.loads(pickle.dumps(model))


def test_a_delayed_definition_delays_all_that_it_holds():
    whole = edited(
        "ebola", definitions={"flow": "mu*I*exp(-t/50)"}, states__R__rate="flow(t - 2) + u*S"
    )
    parts = edited("ebola", states__R__rate="mu*I(t - 2)*exp(-(t - 2)/50) + u*S")
    assert ocp.simulate(whole).to_frame([100]).R[0] == pytest.approx(
        ocp.simulate(parts).to_frame([100]).R[0]
    )


def test_a_version_1_model_with_every_key_still_opens():
    model = ocp.load(DATA / "model-version-1.toml")
    assert (model.states, model.controls, model.scenarios) == (
        ("S", "I", "R"),
        ("u",),
        ("no-delay",),
    )
    assert ocp.solve(model).status == "optimal"
