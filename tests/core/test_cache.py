"""The kernel cache, with real processes."""

import os
from concurrent.futures import ThreadPoolExecutor

from support import python

SCRIPT = """
from opioidsim.core.jit import load_kernel
import numpy as np
module = load_kernel("@exported(RATES)\\ndef rates(state, row, t, out):\\n    return int(6 * t)\\n")
print(module.rates.ctypes(None, None, 7.0, None), module.rates.cache_hits)
"""


def run(folder, cache):
    result = python("-c", SCRIPT, cwd=folder, env={**os.environ, "OPIOIDSIM_CACHE": str(cache)})
    assert result.stderr == ""
    return result.stdout.strip()


def test_processes_share_it_and_a_later_one_finds_it(tmp_path):
    with ThreadPoolExecutor(3) as pool:
        assert {line[:2] for line in pool.map(run, [tmp_path] * 3, [tmp_path / "cache"] * 3)} == {"42"}
    assert [path.suffix for path in (tmp_path / "cache").iterdir()] == [".zip"]
    assert run(tmp_path, tmp_path / "cache") == "42 1"


def test_damage_is_repaired(tmp_path):
    assert run(tmp_path, tmp_path) == "42 0"
    (entry,) = tmp_path.glob("*.zip")
    good = entry.read_bytes()
    middle = len(good) // 2
    for damaged in (good[:middle], good[:middle] + bytes(8) + good[middle + 8 :]):
        entry.write_bytes(damaged)
        assert run(tmp_path, tmp_path) == "42 0"
    assert run(tmp_path, tmp_path) == "42 1"


def test_a_folder_that_cannot_be_written_costs_only_time(tmp_path):
    (tmp_path / "file").write_text("Not even root can make a folder below a file.")
    assert run(tmp_path, tmp_path / "file" / "cache") == "42 0"


def test_a_read_only_folder_is_still_read(tmp_path):
    assert run(tmp_path, tmp_path / "cache") == "42 0"
    (tmp_path / "cache").chmod(0o555)
    before = (tmp_path / "cache").stat().st_mtime_ns
    assert run(tmp_path, tmp_path / "cache") == "42 1"
    assert (tmp_path / "cache").stat().st_mtime_ns == before
    (tmp_path / "cache").chmod(0o755)
