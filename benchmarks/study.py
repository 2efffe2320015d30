"""The peak memory of `opioidsim sweep` as a study grows tenfold. The peer is `osim.sweep`, which keeps every row."""

import contextlib
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil
from timing import machine

STUDY = 'model = "spar"\nseed = 1\n[sample]\nsize = {}\nvary = {{ zeta = "range", gamma = "range" }}\n'
IN_MEMORY = "import numpy as np, opioidsim as o; o.sweep('spar', {{'zeta': np.linspace(0.2, 2, {}), 'gamma': 0.01}})"


def peak(folder: str, *args: str) -> tuple[float, float]:
    """In MB, for the process and its workers together, and the seconds."""
    began, most = time.perf_counter(), 0
    process = psutil.Popen([sys.executable, *args], cwd=folder, stdout=subprocess.DEVNULL)
    while process.poll() is None:
        with contextlib.suppress(psutil.Error):
            most = max(most, sum(own.memory_info().rss for own in (process, *process.children(recursive=True))))
        time.sleep(0.02)
    if process.returncode:
        raise SystemExit("The sweep failed.")
    return most / 1e6, time.perf_counter() - began


if __name__ == "__main__":
    print(machine("opioidsim", "pyarrow"))
    with tempfile.TemporaryDirectory() as scratch:
        peak(scratch, "-c", IN_MEMORY.format(10))  # compiles
        for size in (10**6, 10**7):
            Path(scratch, "study.toml").write_text(STUDY.format(size))
            ours = peak(scratch, "-m", "opioidsim", "sweep", "study.toml", f"--out={size}", "--workers=1", "--quiet")
            kept = peak(scratch, "-c", IN_MEMORY.format(size))
            print(f"{size:,} points: streamed {ours[0]:,.0f} MB in {ours[1]:.1f} s; in memory {kept[0]:,.0f} MB")
