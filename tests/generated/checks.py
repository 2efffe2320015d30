"""Set each engine and analysis against the reference, on one case.

A check passes, is refused by name, has no reference to go by, runs out of time, or does not apply. Anything else is
a failure. Each statistical comparison has the error rate `level`, which the caller has divided by their number.
"""

import contextlib
import functools
import math
import signal
import sys
import tempfile
import traceback
import warnings
from pathlib import Path

import numpy as np
import tomli_w
from scipy import stats
from scipy.linalg import orth, solve_continuous_lyapunov

import opioidsim as osim

from . import reference
from .assertions import NotApplicableError, assert_close, assert_mean, assert_share
from .cases import make_case
from .grouped_checks import GROUPED, GroupedChecks
from .reference import NoReferenceError

PASSED, REFUSED, NO_REFERENCE, NOT_APPLICABLE, FAILED = "passed", "refused", "no reference", "does not apply", "FAILED"
OUT_OF_TIME = "out of time"
COMPARISONS = 400  # at most, for one case
JUMPS = {"capacity", "band", "presence", "staircase", "drain", "clinic"}


@contextlib.contextmanager
def time_limit(seconds):
    """Interrupt after so much processor time, as Ctrl-C would. Windows has no such timer, and so no limit."""
    if not seconds or not hasattr(signal, "setitimer"):
        yield
        return

    def interrupt(*_):
        raise OutOfTime

    before = signal.signal(signal.SIGPROF, interrupt)
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, before)


class OutOfTime(KeyboardInterrupt):
    pass


class Checks:
    def __init__(self, seed, level, folder):
        self.case = case = make_case(seed)
        self.level, self.folder, self.size = level, Path(folder), len(case.names)
        self.times = [0.31 * case.span, 0.77 * case.span, case.span]
        self.model, self.tiny = (self.load(case.tables(tiny)) for tiny in (False, True))
        self.swept = next(key for key, value in case.parameters.items() if not isinstance(value, str))

    def load(self, tables):
        (self.folder / "model.toml").write_text(tomli_w.dumps(tables))
        return osim.load(self.folder / "model.toml")

    def known(self, name, work):
        """What `work` gives, found once for all the checks that need it."""
        if name not in vars(self):
            vars(self)[name] = None  # which stays if the work fails or runs out of time
            vars(self)[name] = work()
        if vars(self)[name] is None:
            raise NoReferenceError
        return vars(self)[name]

    def path(self):
        return self.known("_path", lambda: reference.path(self.case, self.times))

    def master(self):
        return self.known("_master", lambda: (own := reference.Master(self.case), *own.solve()))

    def rest(self):
        return self.known("_rest", lambda: reference.resting_state(self.case, self.path()[0][: self.size, -1]))

    def assert_path(self, table, truth, rtol, floor):
        values, error = truth
        found = (
            table[[*self.case.names, *(f"flow_{key}" for key in self.case.moves)]].to_numpy().T / self.case.population
        )
        floors = np.array(
            [floor * (1e-50 if "trough" in self.case.features else 1)] * self.size
            + [1e-4 * rtol] * len(self.case.moves)
        )
        assert_close(found, values, rtol * np.abs(values) + 3 * error + floors[:, None], "share or flow")
        moved = reference.stoichiometry(self.case) @ found[self.size :] + np.array([list(self.case.shares.values())]).T
        assert_close(found[: self.size], moved, 1e-8 * (1 + found[self.size :].sum(axis=0)), "count beside its flows")

    def real_times(self):
        return np.array(self.times) / self.case.speed

    # The ODE.

    def ode(self):
        run = osim.simulate(self.model, times=self.real_times())
        self.assert_path(run.to_frame(flows=True), self.path(), 1e-6, 1e-18)

    def sweep(self):
        value = self.case.parameters[self.swept]
        frame = osim.sweep(
            self.model, {self.swept: [1.1 * value, value]}, times=self.real_times(), flows=True, workers=1
        )
        if (frame["status"] != "ok").any():
            raise osim.OpioidsimError(f"status: {frame['status'].tolist()}")
        self.assert_path(frame[3:], self.path(), 2e-4, 1e-14)

    def sbml(self):
        (self.folder / "model.xml").write_text(osim.to_sbml(self.model), encoding="utf-8")
        run = osim.simulate(self.folder / "model.xml", times=self.real_times())
        self.assert_path(run.to_frame(flows=True), self.path(), 1e-6, 1e-18)

    def elasticities(self):
        values, errors = (own[: self.size, -1] for own in self.path())
        index = int(np.argmin(np.where(values > (0 if "trough" in self.case.features else 1e-6), values, np.inf)))
        found = osim.elasticities(self.model, self.case.names[index], at=self.case.until)[self.swept]
        logs = {}
        for nudge in (-2e-3, -1e-3, 1e-3, 2e-3):
            case = self.case.changed(**{self.swept: self.case.parameters[self.swept] * math.exp(nudge)})
            logs[nudge] = np.log(max(reference.value_at_end(case, index), 1e-300))
        near, far = ((logs[nudge] - logs[-nudge]) / (2 * nudge) for nudge in (1e-3, 2e-3))
        doubt = 3 * abs(near - far) + 2e3 * errors[index] / max(values[index], 1e-300)
        if doubt > 0.02 * (abs(near) + 0.1):
            raise NoReferenceError
        assert_close([found], [near], doubt + 1e-4 * (1 + abs(near)), "elasticity")

    def noise_along_the_path(self):
        if "trough" in self.case.features:
            raise NotApplicableError
        found = osim.linear_noise(self.model, times=[self.case.until]).matrix[0] / self.case.population
        coarse, fine = (reference.covariance(self.case, self.case.span, width) for width in (1e-4, 1e-5))
        scales = np.sqrt(np.abs(np.outer(np.diag(fine), np.diag(fine))))
        if (np.abs(coarse - fine) > 0.02 * scales + 1e-2 * scales.max() + 1e-4).any():
            raise NoReferenceError
        floor = 1e-5 if self.case.features & JUMPS else 1e-8  # the reference scatters over the width of its ramps
        assert_close(found, fine, 3e-3 * scales + 2 * np.abs(coarse - fine) + floor, "covariance")

    # The long run.

    def on_edge(self, shares):
        """Whether a rate jumps within rounding of this state."""
        below, above = (reference.slopes(self.case, np.multiply(shares, 1 + gap))[0] for gap in (-1e-11, 1e-11))
        return (np.abs(above - below) > 1e-6).any()

    def holds(self, shares):
        """Whether the path comes back from a small push, by each transition forwards and backwards."""
        change = reference.stoichiometry(self.case)
        starts = [start for start in shares + 1e-4 * np.hstack([change, -change]).T if start.min() >= 0]
        return all(np.abs(reference.resting_state(self.case, start)[0] - shares).max() < 1e-5 for start in starts)

    def equilibria(self):
        change = reference.stoichiometry(self.case)
        found = osim.equilibria(self.model)
        for own in found:
            shares = list(own.shares.values())
            flux = reference.slopes(self.case, shares)[0]
            if "staircase" in self.case.features and self.on_edge(shares):
                assert own.thresholds or not own.stable or self.holds(shares), f"a small push leads away from {own}"
            elif not own.thresholds:
                assert_close(change @ flux, 0 * change[:, 0], 1e-8 * np.abs(change) @ flux + 1e-14, f"drift at {own}")
                growth = reference.growth_rate(self.case, shares)
                assert abs(growth) < 1e-7 or own.stable == (growth < 0), f"{own} has a growth rate of {growth}"
        if self.case.features & JUMPS:
            return
        state, error = self.rest()
        if reference.growth_rate(self.case, state) < -1e-6:
            gaps = [np.abs(list(own.shares.values()) - state) - 3 * error for own in found if own.stable]
            assert any(gap.max() < 1e-6 for gap in gaps), f"{state} is not among {found}"

    def equilibrium_sweep(self):
        value = self.case.parameters[self.swept]
        row = osim.sweep(self.model, {self.swept: [value]}, until="equilibrium", workers=1).iloc[0]
        state, error = self.rest()
        if row["status"] not in ("ok", "unstable if seeded"):
            raise osim.OpioidsimError(f"status: {row['status']}")
        shares = row[self.case.names].to_numpy(float) / self.case.population
        if "very slow rate" not in self.case.features:  # which the reference has not waited for
            assert_close(shares, state, 1e-4 * state + 3 * error + 1e-9, "share at rest")
        if row["status"] == "ok" and not self.case.features & JUMPS:
            assert reference.growth_rate(self.case, shares) < 1e-6, f"{shares} is unstable"

    def noise_at_rest(self):
        if "very slow rate" in self.case.features:
            raise NotApplicableError
        state, error = self.rest()
        noise = osim.linear_noise(self.model)
        assert_close(noise.means / self.case.population, state, 1e-6 * state + 3 * error + 1e-12, "mean")
        flux, slopes = reference.slopes(self.case, state)
        change = reference.stoichiometry(self.case)
        if (np.abs(change @ flux) <= 1e-7 * np.abs(change) @ flux).all() and flux.any():  # no threshold holds it
            basis = orth(change[:, flux > 0])
            reduced, diffusion = basis.T @ change @ slopes @ basis, basis.T @ (change * flux) @ change.T @ basis
            true = basis @ solve_continuous_lyapunov(reduced, -diffusion) @ basis.T
            assert_close(noise.matrix / self.case.population, true, 1e-4 * np.abs(true).max(), "covariance")

    def r0_and_branching(self):
        case = self.case
        if "epidemic" not in case.features or case.features & {"very slow rate", "very fast rate"}:
            raise NotApplicableError
        slopes = reference.slopes(case, np.eye(self.size)[0])[1][:, 1:]
        change = reference.stoichiometry(case)[1:]
        new = change.sum(axis=0) > 0
        births, moves = change[:, new] @ slopes[new], -change[:, ~new] @ slopes[~new]
        true = np.abs(np.linalg.eigvals(births @ np.linalg.inv(moves))).max()
        assert_close([osim.r0(self.model)], [true], 1e-9 * true + 1e-20, "R0")
        # A line of cases ends if everything that its first event leaves behind ends too.
        chances, kinds = np.zeros(self.size - 1), np.eye(self.size - 1)
        for _ in range(20_000):
            ended = np.prod(chances ** np.maximum(kinds[:, None] + change.T, 0), axis=2)
            chances, before = (slopes.T * ended).sum(axis=1) / slopes.sum(axis=0), chances
            if np.abs(chances - before).max() < 1e-13:
                found = osim.branching(self.model, compartments=case.names[1:], population=10**9).per_case
                return assert_close(list(found.values()), chances, 1e-7, "chance that a line ends")
        raise NoReferenceError

    # Whole people.

    def master_equation(self):
        master, chances, _, error = self.master()
        table = osim.master_equation(self.tiny).distribution(self.case.until).to_frame()
        found = dict(zip(map(tuple, table[self.case.names].to_numpy().tolist()), table["probability"], strict=True))
        assert_close([found.get(state, 0.0) for state in master.states], chances, error + 1e-5, "chance of state")

    def extinction(self):
        master = reference.Master(self.case, absorbing="A")
        chances, _, error = master.solve()
        true = chances[np.array(master.states)[:, 1] == 0].sum()
        exact = osim.extinction(self.tiny, method="exact").probability
        assert_close([exact], [true], error + 1e-3 * true + 1e-6, "chance of extinction")

    def sampled(self, engine, runs, **options):
        master, chances, flows, error = self.master()
        run = osim.simulate(
            self.tiny, engine, replicates=runs, points=2, seed=self.case.seed, workers=1, max_events=3e7, **options
        )
        for key, counts in zip(self.case.names, np.array(master.states).T, strict=True):
            for n in range(min(counts.max() + 1, 8)):
                assert_share(run[key][:, -1] <= n, chances[counts <= n].sum(), error, self.level, f"{key} <= {n}")
        for key, mean in zip(self.case.moves, flows, strict=True):
            assert_mean(run.flow(key)[:, -1], mean, error, self.level, f"mean flow of {key}")

    def ssa(self):
        self.sampled("ssa", 8_000, **({"coupled": True} if self.case.seed % 4 == 0 else {}))

    def tau(self):
        self.sampled("tau", 4_000, coupled=self.case.seed % 4 == 1)

    def agents(self):
        self.sampled("agents", 400, history=False, coupled=self.case.seed % 4 == 2)

    def leaps(self):
        """In a population large enough to leap, against exact runs, which the check above holds to the reference."""
        if self.case.features & {"trough", "very fast rate"}:
            raise NotApplicableError
        options = {"population": 20_000, "replicates": 64, "points": 2, "seed": self.case.seed, "workers": 1}
        leaped = osim.simulate(self.model, "tau", coupled=self.case.seed % 4 == 1, max_events=1e8, **options)
        exact = osim.simulate(self.model, "ssa", coupled=self.case.seed % 4 == 0, max_events=1e8, **options)
        for key in self.case.moves:
            first, second = leaped.flow(key)[:, -1], exact.flow(key)[:, -1]
            error = math.sqrt((first.var(ddof=1) + second.var(ddof=1) + 1) / len(first))
            bound = stats.t.isf(self.level / 2, len(first) - 1) * error + 0.01 * second.mean()
            assert_close([first.mean()], [second.mean()], bound, f"mean flow of {key}")


ON_THE_PATH = ("sweep", "sbml", "elasticities")
THEORY = ("noise_along_the_path", "equilibria", "equilibrium_sweep", "noise_at_rest")
WHOLE_PEOPLE = ("master_equation", "extinction", "ssa", "tau", "agents", "leaps")
ALL = ("ode", "r0_and_branching", *ON_THE_PATH, *THEORY, *WHOLE_PEOPLE, *GROUPED)


def share_of(seed):
    """The two cheapest checks, and a third of the others. Those of one group share their references."""
    return ("ode", "r0_and_branching", *(ON_THE_PATH, THEORY, WHOLE_PEOPLE)[seed % 3], *GROUPED[seed % 3 :: 3])


def run_checks(seed, level, names=ALL, seconds=None):
    """By check: its outcome, and the message of a refusal or a failure."""
    outcomes = {}
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", osim.OpioidsimWarning)
        checks = functools.cache(lambda family: family(seed, level, folder))
        for name in names:
            try:
                with time_limit(seconds):
                    getattr(checks(GroupedChecks if name in GROUPED else Checks), name)()
                outcomes[name] = PASSED, ""
            except osim.OpioidsimError as error:
                outcomes[name] = REFUSED, str(error).replace(folder, "")
            except NoReferenceError:
                outcomes[name] = NO_REFERENCE, ""
            except OutOfTime:
                frames = traceback.extract_tb(sys.exc_info()[2])
                outcomes[name] = OUT_OF_TIME, " > ".join(frame.name for frame in frames[1:8])
            except NotApplicableError:
                outcomes[name] = NOT_APPLICABLE, ""
            except AssertionError as error:
                outcomes[name] = FAILED, str(error) or traceback.format_exc()
            except Exception:
                outcomes[name] = FAILED, traceback.format_exc()
    return outcomes
