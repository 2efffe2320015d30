"""What the benchmarks share: one core, a stopwatch, and a line about the machine."""

import contextlib
import os
import platform
import time
from collections.abc import Callable, Iterator, Sequence
from importlib import metadata
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")


@contextlib.contextmanager
def one_core() -> Iterator[None]:
    """Keep this process and its children on one core, where the system allows it."""
    if not hasattr(os, "sched_getaffinity"):
        yield
        return
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {max(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def timed(work: Callable[[], T], patience: float = 6.0) -> tuple[float, T]:
    """The best of up to seven runs, or as many as start within `patience` seconds, and the last result."""
    times: list[float] = []
    while not times or (len(times) < 7 and sum(times) < patience):
        began = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - began)
    return min(times), result


def in_turns(works: Sequence[Callable[[], T]], rounds: int = 15) -> list[tuple[float, T]]:
    """The best run of each, taken in turns so that a change in the machine's load hits them alike."""
    runs = [[timed(work, patience=0) for work in works] for _ in range(rounds)]
    return [min(own, key=lambda run: run[0]) for own in zip(*runs, strict=True)]


def machine(*packages: str) -> str:
    processor = platform.processor()
    with contextlib.suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor = next(line.split(": ")[1] for line in lines if line.startswith("model name"))
        processor += ", AVX-512" * any("avx512f" in line for line in lines)
    versions = ", ".join(f"{package} {metadata.version(package)}" for package in packages)
    return f"{processor}; {os.cpu_count()} cores; Python {platform.python_version()}; {versions}"


def verdict(label: str, ratio: float, target: str, met: bool) -> None:
    print(f"  => {label}: {ratio:.2f}x; target {target}: {'met' if met else 'MISSED'}", flush=True)
