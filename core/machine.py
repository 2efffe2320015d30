"""Find the cores and the memory that this process may use.

A container or a SLURM job sees the host's whole processor and memory, but Linux holds it to the limits of its
control group (cgroup) and of every group above that. Both versions of cgroups are read.
"""

import contextlib
import gc
import math
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

ROOT = Path("/")  # where /proc and /sys are found

# For each version of cgroups: the file of the limit, the file of what is in use, and the statistic of file cache.
_MEMORY_FILES = (
    ("memory.max", "memory.current", "inactive_file"),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
)


def usable_cores() -> int:
    """Count the cores that this process may run on, or fewer if its cgroup has a quota of processor time."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else (os.cpu_count() or 1)
    for folder in _cgroup_folders("cpu"):
        # A group may use `quota` microseconds of processor time in every `period`, so their ratio is in cores.
        version_2 = _read(folder / "cpu.max").split()
        version_1 = [_read(folder / "cpu.cfs_quota_us"), _read(folder / "cpu.cfs_period_us")]
        quota, period = version_2 if len(version_2) == 2 else version_1
        if quota.isdecimal() and period.isdecimal() and int(period) > 0:  # without a quota, it reads "max" or -1
            cores = min(cores, max(math.ceil(int(quota) / int(period)), 1))
    return cores


def free_memory() -> float:
    """Return the bytes that this process can still take: what the host has free, or less if its cgroup has less."""
    import psutil

    free = psutil.virtual_memory().available
    for folder in _cgroup_folders("memory"):
        for limit_file, usage_file, cache_key in _MEMORY_FILES:
            limit, usage = _read(folder / limit_file), _read(folder / usage_file)
            if limit.isdecimal():
                # Cached files count as in use, but the system drops them when the memory is wanted.
                used = int(usage) - _statistic(folder / "memory.stat", cache_key) if usage.isdecimal() else 0
                free = min(free, int(limit) - max(used, 0))
    return float(max(free, 0))


@contextlib.contextmanager
def without_garbage_collection() -> Iterator[None]:
    """Pause Python's cycle collector during work that makes millions of objects, which it would search many times."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _read(path: Path) -> str:
    """A file's text, or nothing on a system that lacks the file."""
    try:
        return path.read_text(errors="replace").strip()
    except OSError:
        return ""


def _statistic(path: Path, key: str) -> int:
    """The value on the line "KEY VALUE" of a file, or 0 if there is no such line."""
    for line in _read(path).splitlines():
        name, _, value = line.partition(" ")
        if name == key and value.isdecimal():
            return int(value)
    return 0


def _cgroup_paths(controller: str) -> dict[str, PurePosixPath]:
    """This process's place in the tree of cgroups, by the type of file system: "cgroup" (version 1) or "cgroup2"."""
    paths = {}
    for line in _read(ROOT / "proc/self/cgroup").splitlines():  # such as "4:memory:/slurm/job_7", or "0::/job_7"
        _, _, rest = line.partition(":")
        controllers, _, group = rest.partition(":")
        if not controllers:
            paths["cgroup2"] = PurePosixPath(group)
        elif controller in controllers.split(","):
            paths["cgroup"] = PurePosixPath(group)
    return paths


def _cgroup_folders(controller: str) -> list[Path]:
    """The folders of this process's cgroup and of those above it, for the "cpu" or the "memory" controller."""
    paths = _cgroup_paths(controller)
    folders = []
    # A line is like "35 24 0:30 /docker/abc /sys/fs/cgroup/memory rw - cgroup cgroup rw,memory".
    for line in _read(ROOT / "proc/self/mountinfo").splitlines():
        before_dash, _, after_dash = line.partition(" - ")
        try:
            _, _, _, mounted_part, mount_point, *_ = before_dash.split()
            filesystem, _, options, *_ = after_dash.split()
        except ValueError:  # the line is too short
            continue
        if filesystem not in paths or (filesystem == "cgroup" and controller not in options.split(",")):
            continue
        # A container mounts only its part of the tree, so the group's path is taken from the top of that part.
        group = paths[filesystem]
        below_mount = group.relative_to(mounted_part) if group.is_relative_to(mounted_part) else PurePosixPath()
        for level in (below_mount, *below_mount.parents):
            folders.append(ROOT / mount_point.lstrip("/") / level)
    return folders
