"""The peers, each used as its own documentation shows."""

from typing import Any

import casadi as ca
import numpy as np

from benchmarks.contest import Answer, Task
from ocp.numerics.radau import radau

_MOST_ITERATIONS = 300


def with_yapss(task: Task) -> Answer:
    import yapss

    system = task.system
    setup = task.setup
    problem = yapss.Problem(name="peer", nx=[system.n], nu=[system.m], nq=[1])

    def objective(arg: Any) -> None:
        arg.objective = task.sign * arg.phase[0].integral[0]

    def continuous(arg: Any) -> None:
        rates, running = task.right_sides(list(arg.phase[0].state), list(arg.phase[0].control))
        arg.phase[0].dynamics[:] = rates
        arg.phase[0].integrand[0] = running

    problem.functions.objective = objective
    problem.functions.continuous = continuous
    bounds = problem.bounds.phase[0]
    guess = problem.guess.phase[0]
    scale = problem.scale.phase[0]
    bounds.initial_time.lower = bounds.initial_time.upper = system.start
    bounds.final_time.lower = bounds.final_time.upper = system.end
    bounds.initial_state.lower[:] = bounds.initial_state.upper[:] = system.initial
    bounds.control.lower[:] = system.lower
    bounds.control.upper[:] = system.upper
    if setup.positive:
        bounds.state.lower[:] = 0
    guess.time = times = np.union1d(np.linspace(system.start, system.end, 201), task.edges)
    guess.state = task.state_guess(times).T
    guess.control = np.tile(task.control_guess, (len(times), 1)).T
    if setup.tuned:
        scale.state = scale.dynamics = task.scale
        scale.time = system.end - system.start
        scale.integral = [task.cost_scale]
        problem.scale.objective = task.cost_scale
        guess.integral = [task.cost_scale]
        problem.ipopt_options.tol = 1e-10
    problem.spectral_method = "lgr"
    problem.mesh.phase[0].fraction = (np.diff(task.edges) / np.ptp(task.edges)).tolist()
    problem.mesh.phase[0].collocation_points = [setup.degree] * setup.intervals
    problem.derivatives.method = "auto"
    problem.derivatives.order = "second"
    problem.ipopt_options.print_level = 0
    problem.ipopt_options.sb = "yes"
    problem.ipopt_options.max_iter = _MOST_ITERATIONS
    solution = problem.solve()
    phase = solution.phase[0]
    nodes = tuple((phase.time_c[: setup.degree] - task.edges[0]) / (task.edges[1] - task.edges[0]))
    controls = np.array(phase.control).T.reshape(setup.intervals, setup.degree, system.m)
    return Answer(
        solution.nlp_info.ipopt_status in (0, 1),
        task.sign * solution.objective,
        task.edges,
        nodes,
        controls,
    )


def with_gekko(task: Task) -> Answer:
    """GEKKO holds a control constant over an interval. It solves on this machine, never
    remotely."""
    from gekko import GEKKO

    system = task.system
    setup = task.setup
    model = GEKKO(remote=False)
    try:
        model.time = task.edges
        guesses = task.state_guess(task.edges).T / task.scale[:, None]
        states = [
            model.Var(value=list(guess), lb=0 if setup.positive else None) for guess in guesses
        ]
        controls = [
            model.MV(value=g, lb=a, ub=b)
            for g, a, b in zip(task.control_guess, system.lower, system.upper, strict=True)
        ]
        for control in controls:
            control.STATUS = 1
            control.DCOST = 0
        rates, running = task.right_sides(
            [x * float(s) for x, s in zip(states, task.scale, strict=True)], controls
        )
        for state, rate, size in zip(states, rates, task.scale, strict=True):
            model.Equation(state.dt() == rate / float(size))
        cost = model.Var(value=0)
        model.Equation(cost.dt() == running / task.cost_scale)
        model.Minimize(
            task.sign * cost * model.Param(value=(task.edges == system.end).astype(float))
        )
        model.options.IMODE = 6
        model.options.NODES = setup.degree
        model.options.MV_TYPE = 0
        model.options.SOLVER = 3
        model.options.MAX_ITER = _MOST_ITERATIONS
        model.options.MAX_TIME = 15
        if setup.tuned:
            model.options.OTOL = model.options.RTOL = 1e-9
        model.solve(disp=False)
        values = np.array([list(control.value) for control in controls]).T[1:, None]
        return Answer(
            model.options.APPSTATUS == 1,
            cost.value[-1] * task.cost_scale,
            task.edges,
            (0.5,),
            values,
        )
    finally:
        model.cleanup()


def with_opti(task: Task) -> Answer:
    """Radau collocation in a loop over the intervals. Delays must be multiples of their width."""
    system = task.system
    setup = task.setup
    rule = radau(task.setup.degree)
    opti = ca.Opti()
    names = [*task.states, *task.controls]
    x = ca.SX.sym("x", system.n)
    u = ca.SX.sym("u", system.m)
    lags: dict[tuple[str, float], ca.SX] = {}
    rates, running = task.right_sides(
        x.elements(), u.elements(), lambda *lag: lags.setdefault(lag, ca.SX.sym("z"))
    )
    model = ca.Function("model", [x, u, *lags.values()], [ca.vertcat(*rates), running]).map(
        setup.degree
    )
    before = np.append(system.initial, np.zeros(system.m))
    start = ca.DM(system.initial / task.scale)
    cost = 0
    stages = []
    controls = []
    for left, width in zip(task.edges, np.diff(task.edges), strict=False):
        states = opti.variable(system.n, setup.degree)
        control = opti.variable(system.m, setup.degree)
        opti.set_initial(
            states, (task.state_guess(left + width * np.array(rule.nodes)) / task.scale).T
        )
        opti.set_initial(control, ca.repmat(task.control_guess, 1, setup.degree))
        opti.subject_to(
            opti.bounded(
                np.tile(system.lower, setup.degree),
                ca.vec(control),
                np.tile(system.upper, setup.degree),
            )
        )
        if setup.positive:
            opti.subject_to(ca.vec(states) >= 0)
        stages.append(ca.vertcat(states * task.scale, control))
        controls.append(control)
        past = []
        for name, delay in lags:
            if abs(delay / width - round(delay / width)) > 1e-9:
                raise NotImplementedError("the mesh does not fit the delay")
            then = len(stages) - 1 - round(delay / width)
            row = names.index(name)
            past.append(stages[then][row, :] if then >= 0 else before[row])
        slopes, costs = model(states * task.scale, control, *past)
        opti.subject_to(
            ca.vec(
                ca.mtimes(ca.horzcat(start, states), rule.differentiation.T)
                - width * slopes / task.scale
            )
            == 0
        )
        start = states[:, -1]
        cost = cost + width * ca.mtimes(costs, rule.weights)
    opti.minimize(task.sign * cost / task.cost_scale)
    options = {"print_level": 0, "sb": "yes", "max_iter": _MOST_ITERATIONS} | (
        {"tol": 1e-10} if setup.tuned else {}
    )
    opti.solver(
        "ipopt", {"expand": True, "print_time": False, "show_eval_warnings": False}, options
    )
    solution = opti.solve()
    values = np.reshape(
        solution.value(ca.horzcat(*controls)), (system.m, setup.intervals, setup.degree)
    )
    return Answer(
        True, float(solution.value(cost)), task.edges, rule.nodes, values.transpose(1, 2, 0)
    )


PEERS = {"yapss": with_yapss, "Opti": with_opti, "GEKKO": with_gekko}
