"""The cores and the memory that this process may use.

A container or a SLURM job sees the host's whole processor and memory, but Linux holds it to the limits of its
control group (cgroup) and of every group above that. Both versions of cgroups are read.
"""

import math
import os
from pathlib import Path, PurePosixPath

ROOT = Path("/")  # where /proc and /sys are found

# For each version of cgroups: the file of the limit, the file of what is in use, and the statistic of file cache.
_MEMORY_FILES = (
    ("memory.max", "memory.current", "inactive_file"),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
)


def usable_cores() -> int:
    """The cores that this process may run on, or fewer if its cgroup has a quota of processor time."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for folder in _cgroups("cpu"):
        version_2 = _read(folder / "cpu.max").split()
        version_1 = [_read(folder / "cpu.cfs_quota_us"), _read(folder / "cpu.cfs_period_us")]
        quota, period = version_2 if len(version_2) == 2 else version_1
        if quota.isdecimal() and period.isdecimal() and int(period) > 0:  # no quota is "max" or -1
            cores = min(cores, max(math.ceil(int(quota) / int(period)), 1))
    return cores


def free_memory() -> float:
    """The bytes that this process can still take: what the host has free, or less if its cgroup has less."""
    import psutil

    free = psutil.virtual_memory().available
    for folder in _cgroups("memory"):
        for limit_file, usage_file, cache_key in _MEMORY_FILES:
            limit, usage = _read(folder / limit_file), _read(folder / usage_file)
            if limit.isdecimal():
                # Cached files count as in use, but the system drops them when the memory is wanted.
                used = int(usage) - _statistic(folder / "memory.stat", cache_key) if usage.isdecimal() else 0
                free = min(free, int(limit) - max(used, 0))
    return float(max(free, 0))


def _read(path: Path) -> str:
    """A file's text, or nothing on a system that lacks the file."""
    try:
        return path.read_text(errors="replace").strip()
    except OSError:
        return ""


def _statistic(path: Path, key: str) -> int:
    for line in _read(path).splitlines():
        name, _, value = line.partition(" ")
        if name == key and value.isdecimal():
            return int(value)
    return 0


def _cgroups(controller: str) -> list[Path]:
    """The folders of this process's cgroup and of those above it, for the "cpu" or the "memory" controller."""
    groups = {}
    for line in _read(ROOT / "proc/self/cgroup").splitlines():  # such as "4:memory:/slurm/job_7", or "0::/job_7"
        _, _, rest = line.partition(":")
        controllers, _, group = rest.partition(":")
        if not controllers:
            groups["cgroup2"] = PurePosixPath(group)
        elif controller in controllers.split(","):
            groups["cgroup"] = PurePosixPath(group)

    folders = []
    for line in _read(ROOT / "proc/self/mountinfo").splitlines():
        mount, _, filesystem = (part.split() for part in line.partition(" - "))
        if len(mount) < 5 or len(filesystem) < 3 or filesystem[0] not in groups:
            continue
        if filesystem[0] == "cgroup" and controller not in filesystem[2].split(","):
            continue
        # A container mounts only its own part of the tree, so the group's path is taken from the top of that part.
        top, own = mount[3], groups[filesystem[0]]
        below = own.relative_to(top) if own.is_relative_to(top) else PurePosixPath()
        folders += [ROOT / mount[4].lstrip("/") / level for level in (below, *below.parents)]
    return folders
