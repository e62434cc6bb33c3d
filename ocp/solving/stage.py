"""A named stage of a solve, and the one loop that runs stages and records the route."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

from ocp.errors import InputError, is_debugging
from ocp.numerics.deadline import OutOfTimeError, limited_to
from ocp.results.solution import RouteStep
from ocp.search.run import Run


class Progress(Protocol):
    """What stages work on. `done` names those that have run."""

    run: Run
    done: set[str]

    @property
    def unfinished(self) -> bool:
        """Whether a stage has left work for an earlier one."""

    def give_up(self) -> None:
        """Drop the work that is waiting, as the time has run out or a stage has broken down."""


State = TypeVar("State", bound=Progress)


@dataclass(frozen=True)
class Stage(Generic[State]):
    """`when` is the condition in words, as the manual gives it, and `applies` tests it. `action`
    does the work and says what came of it. A stage runs once, unless it `repeats`. One that is
    `final` runs even after the time limit."""

    name: str
    when: str
    applies: Callable[[State], object]
    action: Callable[[State], str]
    repeats: bool = False
    final: bool = False


def run_stages(stages: Sequence[Stage[State]], state: State) -> None:
    """Go down the list, and again for as long as a stage leaves work for an earlier one."""
    while True:
        for stage in stages:
            if _is_due(stage, state):
                _run(stage, state)
        if not state.unfinished:
            return


def _is_due(stage: Stage[State], state: State) -> bool:
    if stage.name in state.done and not stage.repeats:
        return False
    if f"{stage.name} broke down" in state.done:
        if stage.applies(state):  # work that waits for it would wait for ever
            state.give_up()
        return False
    if state.run.seconds_left <= 0 and not stage.final:
        state.give_up()
        return False
    return bool(stage.applies(state))


def _run(stage: Stage[State], state: State) -> None:
    run = state.run
    place = len(run.route)  # before the stages that this one may run
    started = time.perf_counter()
    state.done.add(stage.name)
    try:
        with limited_to(run.seconds_left):
            outcome = stage.action(state)
    except OutOfTimeError:
        state.give_up()
        outcome = "the time limit passed"
    except InputError:
        raise
    except Exception as error:
        if is_debugging():
            raise
        # The answers so far are kept, and the later stages may yet verify one.
        run.faults.append(error)
        state.give_up()
        state.done.add(f"{stage.name} broke down")
        outcome = f"an error of ours: {type(error).__name__}"
    run.route.insert(place, RouteStep(stage.name, outcome, time.perf_counter() - started))
