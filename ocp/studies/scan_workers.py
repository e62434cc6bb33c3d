"""Who solves a scan's points: this process, local processes, or a Dask cluster."""

import functools
import importlib
import itertools
import os
import socket
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from queue import Empty, SimpleQueue
from typing import Any

from ocp.errors import InputError, ModelWarning
from ocp.studies.scan_point import Job, ScanPoint, solve_point

Task = tuple[int, dict[str, float]]
Results = Iterator[tuple[int, ScanPoint]]

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_QUEUED_PER_WORKER = 3
_IDLE_SECONDS = 5
# A cluster may be starting its workers, or replacing them, for this long.
_WAIT_FOR_WORKERS = 20.0


def _end_with(parent: int) -> None:
    """A worker of a scan that was killed must not work on."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.3)
        os._exit(1)

    # On Windows a process keeps its parent's number, and the idle timeout ends it.
    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()


def in_this_process(job: Job, tasks: list[Task]) -> Results:
    for index, parameters in tasks:
        yield index, solve_point(job, parameters)


def in_local_processes(job: Job, tasks: list[Task], jobs: int) -> Results:
    """loky starts fresh interpreters without running the user's script again, on every system."""
    import loky

    waiting = dict(tasks)
    alone = False
    while waiting:
        batch = list(itertools.islice(waiting.items(), 1 if alone else None))
        pool = loky.ProcessPoolExecutor(
            min(jobs, len(batch)),
            timeout=_IDLE_SECONDS,
            env=_ONE_THREAD,
            initializer=_end_with,
            initargs=(os.getpid(),),
        )
        try:
            for index, future in _as_finished(
                functools.partial(pool.submit, solve_point, job), batch, jobs
            ):
                point = future.result()
                del waiting[index]
                yield index, point
            alone = False
        except loky.BrokenProcessPool:
            # A dead worker takes the pool with it. Try one point alone, to see if it is to blame.
            if alone:
                yield batch[0][0], _lost(waiting.pop(batch[0][0]))
            alone = not alone
        finally:
            pool.shutdown(kill_workers=True)


def connect(address: str) -> Any:
    try:
        from distributed import Client
        from distributed.comm.addressing import get_address_host_port
    except ImportError:
        raise InputError(
            "scheduler: Dask is not installed. "
            'Install this package with its extra: pip install ".[cluster]".'
        ) from None
    try:
        # A Dask client that fails to connect lingers and prints tracebacks, so knock first.
        socket.create_connection(get_address_host_port(address), timeout=10).close()
        return Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError, OverflowError, NotImplementedError) as error:
        raise InputError(
            f"scheduler {address}: cannot connect ({error}). "
            "Check the address, and that `dask scheduler` is running."
        ) from None


def on_cluster(job: Job, tasks: list[Task], client: Any) -> Results:
    """The scheduler gives a dead worker's points to the others."""
    import distributed

    version = importlib.import_module("ocp").__version__
    unstaffed = list[float]()

    def checked(job: Job, parameters: dict[str, float]) -> ScanPoint:
        """Travels by value, so that a worker of any release runs it."""
        if (own := importlib.import_module("ocp").__version__) != version:
            raise RuntimeError(f"a worker has ocp {own}, and this is {version}")
        return solve_point(job, parameters)

    def look_for_workers() -> None:
        if client.nthreads():
            unstaffed.clear()
            return
        if not unstaffed:
            warnings.warn(
                f"the scheduler has no workers; waiting up to {_WAIT_FOR_WORKERS:g} s for one.",
                ModelWarning,
                stacklevel=2,
            )
        unstaffed.append(time.monotonic())
        if unstaffed[-1] - unstaffed[0] > _WAIT_FOR_WORKERS:
            raise InputError(
                "scheduler: has no workers. Start some with `dask worker`, and run again."
            )

    parameters = dict(tasks)
    submit = functools.partial(client.submit, checked, job, pure=False)
    for index, future in _as_finished(
        submit, tasks, max(len(client.nthreads()), 2), look_for_workers
    ):
        try:
            yield index, future.result()
        except distributed.KilledWorker:
            yield index, _lost(parameters[index])
        except Exception as error:
            raise InputError(
                f"scheduler: the cluster could not run the scan ({type(error).__name__}: {error}). "
                "Check that it is up and that its workers have this version of ocp, then run again."
            ) from None


def _as_finished(
    submit: Callable[..., Any],
    tasks: Iterable[Task],
    workers: int,
    idle: Callable[[], None] = lambda: None,
) -> Iterator[tuple[int, Any]]:
    """Keep only a few points in flight, so that memory stays flat however long the scan."""
    waiting = iter(tasks)
    running = dict[int, Any]()
    finished = SimpleQueue[int]()
    while True:
        room = _QUEUED_PER_WORKER * workers - len(running)
        for index, parameters in itertools.islice(waiting, room):
            running[index] = submit(parameters)
            running[index].add_done_callback(lambda _, index=index: finished.put(index))
        if not running:
            return
        try:  # waking now and then also lets Ctrl-C through on Windows
            index = finished.get(timeout=1)
        except Empty:
            idle()
        else:
            yield index, running.pop(index)


def _lost(parameters: dict[str, float]) -> ScanPoint:
    return ScanPoint(parameters, "failed", None, None, "the process solving this point died")
