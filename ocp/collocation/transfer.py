"""Between functions of time and a point of the NLP: starting values in, an extremal out."""

import functools

import numpy as np

from ocp.collocation.transcription import Transcription
from ocp.dynamics.extremal import Extremal, Multipliers
from ocp.dynamics.mesh import Mesh
from ocp.dynamics.smoothing import smoothed_slopes, with_slopes
from ocp.dynamics.timeline import instants
from ocp.dynamics.trajectory import points
from ocp.model.point import Instants
from ocp.model.system import System, equalities
from ocp.nlp.program import Iterate
from ocp.numerics.compiled import Array
from ocp.numerics.piecewise import Piecewise


def cold_start(nlp: Transcription, policy: Piecewise, states: Piecewise) -> Iterate:
    values = nlp.layout.pack(policy, states)
    values[nlp.layout.states] = nlp.coordinates.encode_guess(
        values[nlp.layout.states], nlp.layout.support_times
    )
    slacks = nlp.rows.slacks
    values[nlp.layout.slacks] = np.maximum(slacks.arguments[slacks.chosen], 0)
    return Iterate(values / nlp.unit)


def warm_start(nlp: Transcription, system: System, extremal: Extremal) -> Iterate:
    """Carry a solution from another mesh over, multipliers included."""
    layout = nlp.layout
    scales = nlp.scales
    multipliers = extremal.multipliers
    x = cold_start(nlp, extremal.policy, extremal.states).x
    at = instants(layout.edges, nlp.rule.nodes)
    lam_g = np.zeros(len(nlp.rows.equal))
    lam_x = np.zeros(layout.size)
    state_sizes = _state_sizes(nlp, x)
    lam_g[nlp.rows.defects] = extremal.costates(*at) * state_sizes
    after = Instants(*(clock[layout.jumping, 0] for clock in instants(layout.edges, (0.0,))))
    slopes = nlp.coordinates.slope(
        x[layout.states[layout.jumping, 0]] * nlp.state_unit, after.times
    )
    lam_g[nlp.rows.jumps] = extremal.costates(*after) * slopes * nlp.state_unit
    lam_g[nlp.rows.totals] = (
        np.append(multipliers.final, multipliers.integral) * nlp.rows.total_units
    )
    masses = np.maximum(multipliers.path(*at), 0) * nlp.rows.quadrature[..., None]
    masses[-1, -1] += multipliers.path_end
    for index, constraint in enumerate(system.equations.constraints["path"]):
        if (state := constraint.bounded_state) is not None:
            size = constraint.orientation * state_sizes[..., state]
            lam_x[layout.states[:, 1:, state]] += masses[..., index] * size
        elif index in nlp.rows.path_rows:
            rows = nlp.rows.path_rows[index]
            scaled = masses[..., index] * scales.constraints["path"][index]
            lam_g[rows] = (
                scaled
                if rows.shape == scaled.shape
                else scaled.sum(axis=1, keepdims=True) / rows.shape[1]
            )
    slacks = nlp.rows.slacks
    prices = slacks.prices[slacks.chosen] * slacks.units
    slopes = slacks.slopes[slacks.chosen]
    lam_g[nlp.rows.gaps] = prices * slopes
    lam_x[layout.slacks] = prices * (slopes - 1)
    for unknowns in layout.controls:
        lam_x[unknowns] = np.nan  # for the optimiser to estimate
    return Iterate(x, lam_g / scales.controllable, lam_x / scales.controllable)


def solved_mesh(nlp: Transcription, system: System, solution: Iterate) -> Mesh:
    return nlp.mesh.moved(functools.partial(nlp.layout.moved, _values(nlp, system, solution)))


def read_extremal(nlp: Transcription, system: System, solution: Iterate) -> Extremal:
    """Read the functions off a solution. The multiplier of a defect is the costate at its node."""
    assert solution.lam_g is not None
    layout = nlp.layout
    rule = nlp.rule
    values = _values(nlp, system, solution)
    edges, control_edges = (
        layout.moved(values, grid) for grid in (layout.edges, nlp.mesh.controls)
    )
    at_nodes = solution.lam_g[nlp.rows.defects] * nlp.scales.controllable / nlp.state_unit
    totals = solution.lam_g[nlp.rows.totals] * nlp.scales.controllable / nlp.rows.total_units
    finals = len(system.equations.constraints["final"])
    masses, at_end = _path_masses(nlp, system, solution)
    extremal = Extremal(
        layout.policy(values, control_edges),
        *nlp.coordinates.decode_functions(
            Piecewise.through(edges, rule.support, (solution.x * nlp.unit)[layout.states]),
            rule.costates(edges, at_nodes),
        ),
        Multipliers(rule.density(edges, masses), at_end, totals[finals:], totals[:finals]),
        solution.f * nlp.scales.controllable,
    )
    return _with_kinks(nlp, system, solution, extremal)


def _with_kinks(
    nlp: Transcription, system: System, solution: Iterate, extremal: Extremal
) -> Extremal:
    """At a slack, the slope is the share of its price that the kink's argument bears."""
    if system.exact is None:
        return extremal
    assert solution.lam_g is not None and solution.lam_x is not None
    at = instants(extremal.grid, nlp.rows.nodes)
    theta = smoothed_slopes(system, points(system, extremal.policy, extremal.states, at))
    on_argument = solution.lam_g[nlp.rows.gaps]
    on_zero = -solution.lam_x[nlp.layout.slacks]
    theta[nlp.rows.slacks.chosen] = on_argument / (on_argument + np.maximum(on_zero, 0) + 1e-300)
    return with_slopes(system, extremal, nlp.rule.nodes, theta[:, -nlp.rule.degree :])


def _state_sizes(nlp: Transcription, x: Array) -> Array:
    """What one unit of each scaled state is worth, at each node, in the user's units."""
    return nlp.state_unit * nlp.coordinates.slope(
        x[nlp.layout.states[:, 1:]] * nlp.state_unit, nlp.layout.support_times[:, 1:]
    )


def _values(nlp: Transcription, system: System, solution: Iterate) -> Array:
    instance = nlp.instance(system)
    return np.clip(solution.x, instance.lower, instance.upper) * nlp.unit


def _path_masses(nlp: Transcription, system: System, solution: Iterate) -> tuple[Array, Array]:
    """The path multipliers as masses[interval, node, constraint], and those at the end."""
    assert solution.lam_g is not None and solution.lam_x is not None
    constraints = system.equations.constraints["path"]
    rule = nlp.rule
    masses = np.zeros((*nlp.rows.weights.shape, len(constraints)))
    spread = nlp.rows.scatter.T @ solution.lam_g
    masses[..., nlp.rows.paths] = spread[nlp.rows.outputs[..., nlp.nodes.paths]]
    for index, constraint in enumerate(constraints):
        if (state := constraint.bounded_state) is not None:
            signed = constraint.orientation * solution.lam_x[nlp.layout.states[:, 1:, state]]
            limit = (system.state_max if constraint.orientation > 0 else system.state_min)[state]
            sizes = _state_sizes(nlp, solution.x)[..., state]
            x = nlp.coordinates.decode(
                solution.x[nlp.layout.states[:, 1:]] * nlp.state_unit,
                nlp.layout.support_times[:, 1:],
            )[..., state]
            # Far from its bound a multiplier is the barrier's trace, which a tiny size inflates.
            masses[:, -rule.degree :, index] = (
                np.maximum(signed, 0) / sizes * (np.abs(x - limit) < sizes)
            )
    masses *= nlp.scales.controllable
    at_end = np.where(nlp.rows.mixed | equalities(system, "path"), 0, masses[-1, -1])
    masses[-1, -1] -= at_end
    return masses, at_end
