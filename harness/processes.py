"""Run Python tasks in worker processes, from scripts and notebooks alike.

Loky starts fresh interpreters that do not import the user's script, and sends classes by value, so neither
an `if __name__ == "__main__"` guard nor an importable module is needed.
"""

import multiprocessing
import signal
from collections.abc import Callable
from typing import Any, TypeVar

from ..core.errors import LimitError
from ..core.threads import Progress, silent, wait_for

T = TypeVar("T")
_START_SECONDS = 3.0  # to start a worker and import Mesa and Numba in it
_BATCH_SECONDS = 0.25
_IDLE_SECONDS = 60
_pools: list[Any] = []


def _workers() -> list[Any]:
    return [child for child in multiprocessing.active_children() if child.name.startswith("Loky")]


def worthwhile(seconds: float, workers: int) -> bool:
    """Whether work of about so many seconds ends sooner in worker processes."""
    if multiprocessing.current_process().daemon:  # such a process may have no children
        return False
    return seconds * (1 - 1 / workers) > (0.1 if len(_workers()) >= workers else _START_SECONDS)


def _ignore_interrupts() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent gets Ctrl-C too, and ends the workers


def _pool(workers: int) -> Any:
    import loky

    _pools[:] = [loky.get_reusable_executor(workers, timeout=_IDLE_SECONDS, initializer=_ignore_interrupts)]
    return _pools[0]


def start(workers: int, task: Callable[..., Any], *args: Any) -> None:
    """Give the workers a task whose result, or failure, nobody needs."""
    if not multiprocessing.current_process().daemon:
        _pool(workers).submit(task, *args)


def stop() -> None:
    """End the workers at once."""
    while _pools:
        _pools.pop().shutdown(kill_workers=True)


def run_batches(
    task: Callable[[range, Progress], list[T]], count: int, seconds_each: float, workers: int, progress: Progress
) -> list[T]:
    """The results of `task(batch, progress)` over consecutive batches, joined in order."""
    import loky

    size = max(1, min(round(_BATCH_SECONDS / seconds_each), count // (4 * workers)), count // 10_000)
    batches = [range(first, min(first + size, count)) for first in range(0, count, size)]
    pool = _pool(workers)
    try:
        jobs = [pool.submit(task, batch, silent) for batch in batches]
        wait_for(jobs, lambda: progress(sum(job.done() for job in jobs) / len(jobs)))
    except loky.process_executor.TerminatedWorkerError:
        raise LimitError("A worker process was ended, most likely for lack of memory. Use fewer workers.") from None
    except BaseException:
        stop()
        raise
    return [result for job in jobs for result in job.result()]
