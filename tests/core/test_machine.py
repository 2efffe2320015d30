"""Cores and memory under cgroups, on file trees laid out as the kernel's documentation describes them."""

import os

import pytest

import opioidsim as osim
from opioidsim.core import machine
from opioidsim.harness.settings import resolve_workers

MB = 2**20
V2_MOUNT = "30 23 0:26 / /sys/fs/cgroup rw,nosuid shared:4 - cgroup2 cgroup2 rw"
SYSTEMS = {
    "a container, version 2": {
        "proc/self/cgroup": "0::/",
        "proc/self/mountinfo": V2_MOUNT,
        "sys/fs/cgroup/cpu.max": "250000 100000",
        "sys/fs/cgroup/memory.max": 300 * MB,
        "sys/fs/cgroup/memory.current": 150 * MB,
        "sys/fs/cgroup/memory.stat": f"anon {100 * MB}\ninactive_file {50 * MB}",
    },
    "a SLURM step, whose job has the limits": {
        "proc/self/cgroup": "0::/slurm/job_7/step_0",
        "proc/self/mountinfo": V2_MOUNT,
        "sys/fs/cgroup/slurm/job_7/step_0/cpu.max": "max 100000",
        "sys/fs/cgroup/slurm/job_7/step_0/memory.max": "max",
        "sys/fs/cgroup/slurm/job_7/cpu.max": "300000 100000",
        "sys/fs/cgroup/slurm/job_7/memory.max": 260 * MB,
        "sys/fs/cgroup/slurm/job_7/memory.current": 60 * MB,
        "sys/fs/cgroup/slurm/job_8/memory.max": 1 * MB,
    },
    "a container, version 1": {
        "proc/self/cgroup": "5:memory:/docker/abc\n3:cpu,cpuacct:/docker/abc\n2:cpuset:/\n0::/",
        "proc/self/mountinfo": "40 32 0:33 /docker/abc /sys/fs/cgroup/memory ro - cgroup cgroup rw,memory\n"
        "41 32 0:34 /docker/abc /sys/fs/cgroup/cpu,cpuacct ro - cgroup cgroup rw,cpu,cpuacct",
        "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_quota_us": 150_000,
        "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_period_us": 50_000,
        "sys/fs/cgroup/memory/memory.limit_in_bytes": 400 * MB,
        "sys/fs/cgroup/memory/memory.usage_in_bytes": 300 * MB,
        "sys/fs/cgroup/memory/memory.stat": f"inactive_file 1\ntotal_inactive_file {100 * MB}",
    },
}


@pytest.fixture
def system(tmp_path, monkeypatch):
    """Lay out some files as the root of a host with 64 cores."""
    monkeypatch.setattr(machine, "ROOT", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)), raising=False)

    def lay_out(files):
        for name, content in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{content}\n")

    return lay_out


@pytest.mark.parametrize("name", SYSTEMS)
def test_workers_and_memory_follow_the_cgroup(system, name):
    system(SYSTEMS[name])
    assert (resolve_workers(None), machine.free_memory()) == (3, 200 * MB)
    with pytest.raises(osim.LimitError, match="0.2 GB is free"):
        osim.simulate("spar", "agents", population=10**7)
    with pytest.raises(osim.LimitError, match="0.21 GB is free"):
        osim.simulate("spar", "ssa", replicates=50_000)


@pytest.mark.parametrize(
    "files",
    [
        {},
        {"proc/self/cgroup": "nonsense", "proc/self/mountinfo": "more - nonsense"},
        SYSTEMS["a container, version 2"] | {"sys/fs/cgroup/cpu.max": "max 100000", "sys/fs/cgroup/memory.max": "max"},
    ],
)
def test_without_limits_the_host_decides(system, files):
    system(files)
    assert resolve_workers(None) == 64 and machine.free_memory() > 200 * MB
