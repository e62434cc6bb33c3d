"""Verified optimal control for epidemic models.

Names load on first use, so that `ocp --help` does not wait for the numerical libraries.
"""

import importlib
from typing import TYPE_CHECKING, Any

from ocp.errors import InputError, ModelWarning, suggest

if TYPE_CHECKING:
    from ocp.chapter.report import write_report
    from ocp.epidemic.analyze import Analysis, analyze
    from ocp.fitting.fit import fit
    from ocp.fitting.result import Fit
    from ocp.formulas.derivation import Derivation, derive
    from ocp.model.catalogue import catalogue
    from ocp.model.loading import load, model_text
    from ocp.model.problem import Problem
    from ocp.report.display import plot
    from ocp.report.output import write_results
    from ocp.results.simulation import Simulation
    from ocp.results.solution import Solution
    from ocp.results.solution_file import load_solution, save_solution
    from ocp.sbml.translation import from_sbml
    from ocp.solving.simulate import simulate
    from ocp.solving.solve import solve
    from ocp.studies.audit import Audit, audit
    from ocp.studies.benchmark import Benchmark, benchmark
    from ocp.studies.comparison import Comparison, compare
    from ocp.studies.robust import Robust, robust
    from ocp.studies.scan import Scan, scan
    from ocp.studies.sensitivity import sensitivity
    from ocp.studies.strategies import Strategies, strategies
    from ocp.studies.tradeoff import Tradeoff, tradeoff

__version__ = "0.4.1"
__all__ = [
    "Analysis",
    "Audit",
    "Benchmark",
    "Comparison",
    "Derivation",
    "Fit",
    "InputError",
    "ModelWarning",
    "Problem",
    "Robust",
    "Scan",
    "Simulation",
    "Solution",
    "Strategies",
    "Tradeoff",
    "analyze",
    "audit",
    "benchmark",
    "catalogue",
    "compare",
    "derive",
    "fit",
    "from_sbml",
    "load",
    "load_solution",
    "model_text",
    "plot",
    "robust",
    "save_solution",
    "scan",
    "sensitivity",
    "simulate",
    "solve",
    "strategies",
    "tradeoff",
    "write_report",
    "write_results",
]

_HOMES = {
    "epidemic.analyze": ("Analysis", "analyze"),
    "studies.audit": ("Audit", "audit"),
    "formulas.derivation": ("Derivation", "derive"),
    "studies.sensitivity": ("sensitivity",),
    "fitting.fit": ("fit",),
    "fitting.result": ("Fit",),
    "model.catalogue": ("catalogue",),
    "model.loading": ("load", "model_text"),
    "model.problem": ("Problem",),
    "report.output": ("write_results",),
    "chapter.report": ("write_report",),
    "report.display": ("plot",),
    "results.simulation": ("Simulation",),
    "results.solution": ("Solution",),
    "results.solution_file": ("load_solution", "save_solution"),
    "sbml.translation": ("from_sbml",),
    "solving.simulate": ("simulate",),
    "solving.solve": ("solve",),
    "studies.benchmark": ("Benchmark", "benchmark"),
    "studies.comparison": ("Comparison", "compare"),
    "studies.robust": ("Robust", "robust"),
    "studies.scan": ("Scan", "scan"),
    "studies.strategies": ("Strategies", "strategies"),
    "studies.tradeoff": ("Tradeoff", "tradeoff"),
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        for module, names in _HOMES.items():
            if name in names:
                globals()[name] = getattr(importlib.import_module(f"ocp.{module}"), name)
                return globals()[name]
        raise AttributeError(f"module 'ocp' has no attribute '{name}'. {suggest(name, __all__)}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
