"""Time the first run of each engine: a fresh process with an empty cache, so imports and compiling are included.

    python benchmarks/cold_start.py                       # this checkout
    python benchmarks/cold_start.py ../old/opioidsim      # and another beside it, with the ratio

The times are processor seconds, which other work on the machine disturbs less than it does the clock. Windows does
not count them for a child process, so there they are seconds on the clock.
"""

import argparse
import compileall
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from timing import machine, verdict

HERE = Path(__file__).resolve().parents[1]
TARGET = 0.5  # of the other checkout's time, for the engines that leap and for agents

BEDS = """osim.Model(
    compartments={"S": "rest", "A": 0.3, "T": 0},
    parameters={"beds": 0.02},
    transitions={
        "admit": {"from": "A", "to": "T", "rate": "3 if T < beds else 0"},
        "leave": {"from": "T", "to": "S", "rate": "0.8"},
    },
)"""
CASES = {  # the first arguments of `simulate`
    "tau": "'spar', 'tau'",
    "tau-spahr": "'spahr', 'tau'",
    "tau-threshold": f"{BEDS}, 'tau'",
    "tau-coupled": "'spar', 'tau', coupled=True",
    "agents": "'spar', 'agents'",
    "agents-traits": "'spar-uneven-risk', 'agents'",
    "ssa": "'spar', 'ssa', replicates=20",
    "ode": "'spar', 'ode'",
}
SCRIPT = "import opioidsim as osim; osim.simulate({}, population=2_000, until=4, seed=1, workers=1)"


def seconds_used() -> float:
    """The processor time of the children that have ended so far."""
    if sys.platform == "win32":
        return time.perf_counter()
    times = os.times()
    return times.children_user + times.children_system


def first_run(checkout: Path, case: str) -> float:
    """Run a case in a new process with an empty cache, and return the seconds that it took."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "opioidsim").symlink_to(checkout, target_is_directory=True)  # whatever the checkout is called
        environment = {**os.environ, "PYTHONPATH": folder, "OPIOIDSIM_CACHE": str(Path(folder, "cache"))}
        before = seconds_used()
        subprocess.run([sys.executable, "-c", SCRIPT.format(CASES[case])], cwd=folder, env=environment, check=True)
        return seconds_used() - before


def main() -> int:
    parser = argparse.ArgumentParser(description="Time the first run of each engine, on an empty cache.")
    parser.add_argument("other", nargs="?", type=Path, help="another checkout to time beside this one")
    parser.add_argument("--cases", nargs="+", choices=list(CASES), default=list(CASES))
    parser.add_argument("--rounds", type=int, default=3, help="the runs of each, of which the median is shown")
    options = parser.parse_args()
    checkouts = [HERE] if options.other is None else [HERE, options.other.resolve()]
    for checkout in checkouts:
        # Otherwise Python would import an installed copy, and the two times would be of the same code.
        if not (checkout / "__init__.py").is_file():
            parser.error(f"{checkout} must be a checkout of the package.")
        # An installed package is byte-compiled, so neither checkout should wait for that.
        for folder in (checkout, *(path.parent for path in checkout.glob("*/__init__.py"))):
            compileall.compile_dir(folder, maxlevels=0 if folder == checkout else None, quiet=1)
    if options.rounds < 1:
        parser.error("--rounds must be at least 1.")

    print(machine("numba", "llvmlite"))
    all_met = True
    for case in options.cases:
        # The checkouts take turns, so that a change in the machine's load hits them alike.
        rounds = [[first_run(checkout, case) for checkout in checkouts] for _ in range(options.rounds)]
        ours, *others = (statistics.median(times) for times in zip(*rounds, strict=True))
        if not others:
            print(f"{case}: {ours:.1f} s", flush=True)
            continue
        ratio = ours / others[0]
        print(f"{case}: {ours:.1f} s against {others[0]:.1f} s, a ratio of {ratio:.2f}", flush=True)
        if case.startswith(("tau", "agents")):
            verdict(case, ratio, f"at most {TARGET}", ratio <= TARGET)
            all_met &= ratio <= TARGET
    return 0 if all_met else 1


if __name__ == "__main__":
    sys.exit(main())
