"""Checks of the names in the parts of a model that no solver reads, so that none is ignored."""

import itertools
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import casadi as ca

from ocp.errors import InputError, suggest
from ocp.language.names import NAME, resolve, spelled_out
from ocp.language.schema import Document, declared_names
from ocp.model.equations import Equations
from ocp.model.translation import Translator, parameter_values


def costate_name(state: str, declared: Collection[str] = ()) -> str:
    """lambda_S; or psi_S, if the model has a name that is printed as lambda_S is."""
    return free_name(f"lambda_{state}", declared, f"psi_{state}")


def free_name(usual: str, declared: Collection[str], other: str = "") -> str:
    """A name for something derived, which no reader can take for one of the model's."""
    printed = {
        spelled_out(name).replace("_", "")
        for name in declared
        if name[0] in "λΛψΦ" + usual[0] + other[:1]
    }
    names = itertools.chain(
        [usual], [other] * bool(other), (f"{usual}_{k}" for k in itertools.count())
    )
    return next(name for name in names if spelled_out(name).replace("_", "") not in printed)


def check_references(document: Document) -> None:
    """Check every name and expression in the optional sections, and respell the names in place."""
    parameters = document.get("parameters", {})
    states = document["states"]
    controls = document.get("controls", {})
    scenarios = document.get("scenarios", {})
    for name in scenarios:
        _respell(scenarios, name, [*parameters, *document.get("decisions", {})], "scenarios")
        try:
            parameter_values(parameters | scenarios[name])
        except InputError as error:
            raise InputError(f"scenarios.{name}: {error}") from None
    epidemic = document.get("epidemic", {})
    claims = document.get("claims", {})
    for key in ("infected", "counted"):
        if key in epidemic:
            known = epidemic.get("infected", states) if key == "counted" else states
            epidemic[key] = list(dict.fromkeys(_declared(epidemic[key], known, f"epidemic.{key}")))
    _respell(epidemic, "new_infections", epidemic.get("infected", states), "epidemic")
    _respell(epidemic, "disease_free", states, "epidemic")
    _respell(claims, "adjoints", states, "claims")
    _respell(claims, "controls", controls, "claims")
    _respell(claims, "scenarios", scenarios, "claims")
    for figures in (claims, *claims.get("scenarios", {}).values()):
        _respell(figures, "R0_at", controls, "claims")
    fit = document.get("fit", {})
    _respell(fit, "estimate", parameters, "fit")
    _respell(document, "uncertainty", parameters, "")
    for name, entry in fit.get("observe", {}).items():
        _check_observed(entry, f"fit.observe.{name}")
    _check_expressions(document)


def _check_observed(entry: Mapping[str, Any], place: str) -> None:
    noise = entry.get("noise", "normal")
    faults = {
        "needs one of value (at each row's time) and total (since the row before). Give one": (
            ("value" in entry) == ("total" in entry)
        ),
        "a running total is differenced, and so fitted by a total. Write total for value": (
            entry.get("cumulative") and "value" in entry
        ),
        'binomial noise goes with sample sizes. Write noise = "binomial", of = "tested"': (
            ("of" in entry) != (noise == "binomial")
        ),
        "binomial noise needs the share that is positive. Write value in the place of total": (
            noise == "binomial" and "total" in entry
        ),
        "sd belongs to normal or log-normal noise. Remove one": (
            "sd" in entry and not noise.endswith("normal")
        ),
        "the sd of a running total is not that of its differences. Give sd as one number": (
            entry.get("cumulative") and isinstance(entry.get("sd"), str)
        ),
    }
    for message in (message for message, found in faults.items() if found):
        raise InputError(f"{place}: {message}.")


def _declared(names: Iterable[str], declared: Collection[str], place: str) -> list[str]:
    for name in names:
        if resolve(name, declared) is None:
            raise InputError(f"{place}: unknown name '{name}'. {suggest(name, declared)}")
    return [resolve(name, declared) or name for name in names]


def _respell(section: Document, key: str, declared: Collection[str], place: str) -> None:
    if key in section:
        names = _declared(section[key], declared, f"{place}.{key}".lstrip("."))
        section[key] = dict(zip(names, section[key].values(), strict=True))


def final_time_name(declared: Collection[str]) -> str:
    """What derived and claimed formulas call the final time."""
    return next(
        name for count in itertools.count(1) if (name := "t_" + "f" * count) not in declared
    )


def _translator(
    document: Document, constants: Iterable[str] = (), variables: Iterable[str] = ()
) -> Translator:
    sums = [name for coupling in document.get("couplings", []) for name in coupling["sums"]]
    return Translator(
        {
            name: ca.SX.sym(name)
            for name in [
                *document.get("parameters", {}),
                *document.get("decisions", {}),
                *document.get("extremes", {}),
                *constants,
            ]
        },
        {
            name: ca.SX.sym(name)
            for name in [*variables, *document["states"], *document.get("controls", {}), *sums]
        },
        document.get("definitions", {}),
        series=document.get("series", {}),
    )


def claims_translator(document: Document) -> Translator:
    """Reads claimed formulas, which may also use the costates and the final time."""
    declared = declared_names(document)
    costates = {costate_name(state): costate_name(state, declared) for state in document["states"]}
    aliases = {
        usual: name for usual, name in costates.items() if usual != name and usual not in declared
    }
    definitions = document.get("definitions", {}) | aliases
    return _translator(
        document | {"definitions": definitions}, [final_time_name(declared)], costates.values()
    )


def _check_expressions(document: Document) -> None:
    epidemic = document.get("epidemic", {})
    claims = document.get("claims", {})
    model = _translator(document)
    with_costates = claims_translator(document) if claims else model
    for place, entries, reader in (
        ("definitions", {name: name for name in document.get("definitions", {})}, model),
        ("epidemic.new_infections", epidemic.get("new_infections", {}), model),
        ("epidemic.disease_free", epidemic.get("disease_free", {}), model),
        ("strategies", document.get("strategies", {}), model),
        ("claims", {key: claims[key] for key in ("objective", "R0") if key in claims}, model),
        *(
            (
                f"fit.observe.{name}",
                {key: item for key, item in entry.items() if key in ("value", "total")},
                model,
            )
            for name, entry in document.get("fit", {}).get("observe", {}).items()
        ),
        ("claims.adjoints", claims.get("adjoints", {}), with_costates),
        ("claims.controls", claims.get("controls", {}), with_costates),
    ):
        for key, source in entries.items():
            reader.translate(source, f"{place}.{key}")


def unused_names(
    document: Document, equations: Equations, families: Mapping[str, list[str]]
) -> list[str]:
    """Return a warning for each control or constant that nothing uses, nor any of its group."""
    parameters = document.get("parameters", {})
    others = (document.get(section) for section in ("epidemic", "strategies", "decisions"))
    levels = (control.get("levels") for control in document.get("controls", {}).values())
    observed = document.get("fit", {}).get("observe", {}).values()
    every = document.get("fit", {}).get("every")
    text = " ".join(map(str, [every, *parameters.values(), *others, *levels, *observed]))
    used = equations.used | {spelled_out(name) for name in NAME.findall(text)}
    used -= set(document.get("decisions", {})) - equations.used
    stems = {member: stem for stem, members in families.items() for member in members}
    used |= {
        member for members in families.values() if used.intersection(members) for member in members
    }
    unused = (
        f"{section}.{stems.get(name, name)}: nothing uses it. Is a term missing from the model?"
        for section in ("controls", "decisions", "series", "parameters")
        for name in document.get(section, {})
        if name not in used and spelled_out(name) not in used
    )
    return list(dict.fromkeys(unused))
