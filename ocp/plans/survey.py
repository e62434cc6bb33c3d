"""The survey: simulate hundreds of plans, to see which valleys J has."""

import contextlib
import dataclasses
from dataclasses import dataclass

import numpy as np

from ocp.dynamics.breaks import feature_edges, model_edges
from ocp.dynamics.timeline import merge
from ocp.dynamics.trajectory import SimulationError
from ocp.errors import InputError
from ocp.numerics.compiled import Array
from ocp.numerics.quasirandom import quasirandom_points
from ocp.plans.batch import Simulator
from ocp.plans.form import PlanForm
from ocp.plans.program import HOPELESS, Candidate, PlanProgram, Units, Values, units_at
from ocp.search.shapes import SHAPE_DRAWS, shaped, valleys

# Costs and violations on the grid on which plans are searched are not believed to less than this.
DOUBT = 2e-4


@dataclass(frozen=True)
class Settings:
    first_steps: int = 40
    most_steps: int = 10_000
    # Operations that the survey may take, and the least and most plans.
    work: float = 1.5e8
    fewest_plans: int = 24
    most_plans: int = 3000
    # Samples reach this share beyond each bound and are clipped, as optima often lie on one.
    overhang: float = 0.04
    # A decision of unknown size is tried over these powers of ten.
    decades: tuple[int, int] = (-4, 9)


SETTINGS = Settings()


def search_program(form: PlanForm) -> PlanProgram | None:
    """The program on a grid that is fine enough to search on; None if fixed steps cannot do it."""
    probes = np.clip(np.outer([0.45, 0.05, 0.95], np.ones(form.size)), form.lower, form.upper)
    probes[:, : form.scalars] = 0.1 + 0.8 * quasirandom_points(3, form.scalars)
    units = _first_units(form, probes)
    if units is None:
        return None
    system = form.system
    features = (feature_edges(system, system.end) - system.start) / (system.end - system.start)
    breaks = (model_edges(system, system.end) - system.start) / (system.end - system.start)
    # The steps are uneven, so that no round time falls on an edge by chance.
    even = np.linspace(0, 1, SETTINGS.first_steps + 1)
    grid = merge(even + 0.003 * np.sin(np.pi * even), np.setdiff1d(features, breaks))
    grid[-1] = 1
    program = PlanProgram(Simulator(form, grid), units)
    while len(program.simulator.grid) < SETTINGS.most_steps:
        if grid_error(program, probes) < DOUBT / 2:
            return program
        program = program.finer()
    return None


def _first_units(form: PlanForm, probes: Array) -> Units | None:
    for plan in probes:
        with contextlib.suppress(SimulationError, InputError):
            return units_at(form, plan)
    return None


def grid_error(program: PlanProgram, plans: Array) -> float:
    """By how much halving the steps changes the cost or a constraint of these plans."""

    def measured(values: Values) -> Array:
        worst = values.along[..., : program.paths].max(axis=1)
        return np.column_stack([values.cost, worst, values.extremes, values.totals])

    coarse = measured(program.values(plans))
    fine = measured(program.finer().values(plans))
    survives = np.abs(fine[:, 0]) < HOPELESS
    errors = (np.abs(coarse - fine) / np.maximum(np.abs(fine), 1))[survives]
    return float(np.nan_to_num(errors, nan=1).max()) if survives.any() else 1.0


def sample_plans(program: PlanProgram, guess: Array) -> Array:
    """Decisions that fill their ranges evenly, so that chosen times come in every order, beside
    controls of the usual shapes. What is not NaN in `guess` is the same in all."""
    form = program.form
    affordable = SETTINGS.work / program.simulator.work_per_plan
    wanted = 250 * (form.scalars + 2 * np.count_nonzero(~form.fixed))
    count = int(np.clip(min(affordable, wanted), SETTINGS.fewest_plans, SETTINGS.most_plans))
    spread = quasirandom_points(count, form.scalars)
    plans = np.zeros((count, form.size))
    plans[:, : form.scalars] = np.clip(
        (1 + 2 * SETTINGS.overhang) * spread - SETTINGS.overhang, 0, 1
    )
    generator = np.random.default_rng(0)
    for columns in form.columns:
        plans[:, columns] = shaped(generator.random((count, SHAPE_DRAWS)), len(columns))
        plans[::8, columns] = generator.choice(np.linspace(0, 1, 6), (len(plans[::8]), 1))
    low, high = SETTINGS.decades
    for scalar in np.flatnonzero(form.of_unknown_size):
        sizes = 10 ** (low + (high - low) * spread[:, scalar])
        if np.isinf(form.lower[scalar]):
            sizes *= generator.choice([-1, 1], count) if np.isinf(form.upper[scalar]) else -1
        plans[:, scalar] = form.shares_of(0 * sizes, np.array([scalar])).clip(0, 1) + sizes
    return np.clip(np.where(np.isnan(guess), plans, guess), form.lower, form.upper)


def survey(program: PlanProgram, guess: Array) -> tuple[PlanProgram, list[Candidate]]:
    """The program, scaled anew about the best plan, and all the plans tried, the best first."""
    form = program.form
    tried = program.judged(sample_plans(program, guess))
    best = min(tried, key=lambda candidate: candidate.rank(DOUBT)).plan
    if form.of_unknown_size.any():
        best = form.rescale(best)
        form.of_unknown_size[:] = False
        tried = program.judged(np.vstack([best, sample_plans(program, guess)]))
    with contextlib.suppress(SimulationError, InputError):
        units = units_at(form, best)
        # An optimum of zero has no size to be measured by.
        spread = np.ptp(np.quantile([candidate.cost for candidate in tried], [0, 0.5]))
        units = dataclasses.replace(units, cost=max(units.cost, 1e-7 * spread * program.units.cost))
        change = program.units.cost / units.cost
        tried = [candidate._replace(cost=candidate.cost * change) for candidate in tried]
        program = PlanProgram(program.simulator, units)
    return program, sorted(tried, key=lambda candidate: candidate.merit)


def promising(form: PlanForm, candidates: list[Candidate], most: int) -> list[Candidate]:
    """The best candidate of each valley."""
    plans = np.array([candidate.plan for candidate in candidates])
    merits = np.array([candidate.merit for candidate in candidates])
    return [candidates[row] for row in valleys(plans, merits, form.weights, most)]
