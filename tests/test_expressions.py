"""The expression language."""

import contextlib
import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ocp
from ocp.language.expression import parse
from ocp.model.translation import parameter_values

VALUES = {"a": 2.0, "b": 3.0, "beta1": 0.5, "μ": 0.25}


def value(text, **others):
    return parameter_values(VALUES | others | {"result": text})["result"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a + b*2 - 1", 7),
        ("a - b - 1", -2),
        ("12/a/b", 2),
        ("-a^2", -4),
        ("a^-1", 0.5),
        ("a^b^a", 512),
        ("a**b", 8),
        ("[a + {b}]*2", 10),
        ("1e-3*1E3 + .5 + 1.", 2.5),
        ("min(a, b, 1) + max(a,b)", 4),
        ("step(0) + step(-1) + abs(-a)", 3),
        ("log(exp(a)) + sqrt(4) + cos(pi)", 3),
        ("b − a", 1),
        ("a·b × 2", 12),
        ("a² + a⁻¹", 4.5),
        ("1.5×10⁻³", 0.0015),
        ("a\u00a0*\u2009b", 6),
        ("a.*b./a.^2", 1.5),
        ("2.^b", 8),
        ("β1 + β₁ + 𝛽_1", 1.5),
        ("mu + µ", 0.5),
        ("1e−3", 0.001),
        ("½*a", 1),
        ("5%*a + 1 %", 0.11),
    ],
)
def test_values(text, expected):
    assert value(text) == pytest.approx(expected)


@pytest.mark.parametrize(
    "name", ["S", "I", "E", "N", "e", "gamma", "beta", "lambda", "pi", "exp", "t"]
)
def test_a_declared_name_wins_over_a_built_in_one(name):
    assert value(f"2*{name}", **{name: 7}) == 14


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("2a", r"write 2\*a"),
        ("a b", r"write a\*b"),
        ("(a)(b)", "operator is missing"),
        ("ab", r"write a\*b"),
        ("a(1 - b)", r"write a\*\(\.\.\.\)"),
        ("0,5*a", "decimals with a point"),
        ("min(a,0,5)", "decimals with a point"),
        ("224.081.587", "thousands separators"),
        ("“a”", "curly quotes"),
        ("(a + b", r"ends where '\)'"),
        ("a +", "ends where"),
        ("", "ends where"),
        ("a < b", "use step"),
        ("5 % 2", "not an operator"),
        ("1e999", "too large"),
        ("betta1", "Did you mean 'beta1'"),
        ("sqr(a)", "Did you mean 'sqrt'"),
        ("e^a", r"exp\("),
        ("exp", "is a function"),
        ("1/(a - 2)", "division by zero"),
        ("t", "depends on t"),
        ("(" * 99 + "a" + ")" * 99, "nested deeper"),
        ("__import__('os')", 'found "\'"'),
        ("a.real", "found '.'"),
    ],
)
def test_errors_name_the_place_and_the_cause(text, said):
    with pytest.raises(ocp.InputError, match=rf"^parameters\.result.*{said}"):
        value(text)


def test_a_long_sum_is_not_deep():
    assert value(" + ".join(["a"] * 5000)) == 10_000


def _joined(parts):
    (left, x), sign, (right, y) = parts
    return f"({left} {sign} {right})", {"+": x + y, "-": x - y, "*": x * y}[sign]


leaves = st.sampled_from(list(VALUES.items())) | st.floats(0, 9).map(lambda x: (repr(x), x))
formulas = st.recursive(
    leaves,
    lambda inner: (
        st.tuples(inner, st.sampled_from("+-*"), inner).map(_joined)
        | inner.map(lambda item: (f"sin({item[0]})", math.sin(item[1])))
    ),
    max_leaves=12,
)


@given(formulas)
def test_formulas_evaluate_as_python_does(formula):
    text, expected = formula
    assert value(text) == pytest.approx(expected, abs=1e-9)


@given(formulas)
def test_typographic_signs_change_nothing(formula):
    pasted = formula[0].replace("-", "−").replace("*", "·").replace(" ", "\u00a0")
    assert parse(pasted, "here") == parse(formula[0], "here")


PIECES = [*"xuat+-*/^()[],. 019e²−β_'", "min", "step", "exp", "(t - 1)", "<=", "**", "1e308"]


@settings(max_examples=400)
@given(st.text(max_size=20) | st.lists(st.sampled_from(PIECES), max_size=12).map("".join))
def test_any_text_gives_a_model_or_our_own_error(text):
    with contextlib.suppress(ocp.InputError):
        model = ocp.Problem(
            time={"end": 1},
            states={"x": {"initial": 1, "rate": text}},
            definitions={"a": 2, "u": "x"},
        )
        assert model.to_dict()["states"]["x"]["rate"] == text
