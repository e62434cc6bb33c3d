"""Who solves a scan's points: this process, local processes, or a Dask cluster."""

import contextlib
import itertools
import socket
from collections.abc import Callable, Iterable, Iterator
from queue import Empty, SimpleQueue
from typing import Any

from ocp.errors import InputError
from ocp.studies.scan_point import Job, ScanPoint, solve_point

Task = tuple[int, dict[str, float]]
Results = Iterator[tuple[int, ScanPoint]]

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_QUEUED_PER_WORKER = 3
_IDLE_SECONDS = 5  # so that workers do not outlive a killed scan


def in_this_process(job: Job, tasks: list[Task]) -> Results:
    for index, parameters in tasks:
        yield index, solve_point(job, parameters)


def in_local_processes(job: Job, tasks: list[Task], jobs: int) -> Results:
    """loky starts fresh interpreters without running the user's script again, on every system."""
    import loky

    waiting, alone = dict(tasks), False
    while waiting:
        batch = list(itertools.islice(waiting.items(), 1 if alone else None))
        pool = loky.ProcessPoolExecutor(
            min(jobs, len(batch)), timeout=_IDLE_SECONDS, env=_ONE_THREAD
        )
        try:
            for index, future in _as_finished(pool.submit, job, batch, jobs):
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

    def submit(*call: Any) -> Any:
        return client.submit(*call, pure=False)

    parameters = dict(tasks)
    workers = max(len(client.nthreads()), 2)
    for index, future in _as_finished(submit, job, tasks, workers):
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
    submit: Callable[..., Any], job: Job, tasks: Iterable[Task], workers: int
) -> Iterator[tuple[int, Any]]:
    """Keep only a few points in flight, so that memory stays flat however long the scan."""
    waiting, running, finished = iter(tasks), dict[int, Any](), SimpleQueue[int]()
    while True:
        room = _QUEUED_PER_WORKER * workers - len(running)
        for index, parameters in itertools.islice(waiting, room):
            running[index] = submit(solve_point, job, parameters)
            running[index].add_done_callback(lambda _, index=index: finished.put(index))
        if not running:
            return
        with contextlib.suppress(Empty):  # waking now and then lets Ctrl-C through on Windows
            index = finished.get(timeout=1)
            yield index, running.pop(index)


def _lost(parameters: dict[str, float]) -> ScanPoint:
    return ScanPoint(parameters, "failed", None, None, "the process solving this point died")
