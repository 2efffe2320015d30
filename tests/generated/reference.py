"""What is true of a case: its ODE by SciPy, its master equation by dense matrix exponentials, and its derivatives by
differences. Everything is in shares of N and in the scaled time s.
"""

import itertools
import warnings
from fractions import Fraction

import numpy as np
from scipy.integrate import LSODA
from scipy.linalg import expm, orth

from .formulas import MP, Exact, Smoothed

MOST_STEPS = 12_000


class NoReferenceError(Exception):
    """The reference cannot be had to the accuracy that a check needs."""


def stoichiometry(case):
    matrix = np.zeros((len(case.names), len(case.moves)))
    for j, (source, target, _) in enumerate(case.moves.values()):
        for name, sign in ((source, -1), (target, 1)):
            if name:
                matrix[case.names.index(name), j] += sign
    return matrix


def _spans(case, times):
    edges = sorted({0.0, *times, *(at for at in case.breaks if 0 < at < times[-1])})
    return list(itertools.pairwise(edges))


def _solve(slope, start, spans, rtol, atol):
    """The unknowns at the end of each span. The rates are read from just inside it."""
    y, ends, steps = np.array(start, float), {}, itertools.count()
    for first, last in spans:
        margin = 1e-9 * min(last - first, 1.0)

        def inside(elapsed, y, first=first, last=last, margin=margin):
            return slope(min(max(first + elapsed, first + margin), last - margin), y)

        with warnings.catch_warnings(action="ignore"):
            solver = LSODA(inside, 0.0, y, last - first, rtol=rtol, atol=atol, max_step=(last - first) / 16)
            while solver.status == "running" and next(steps) < MOST_STEPS:
                solver.step()
        if solver.status != "finished" or not np.isfinite(solver.y).all():
            raise NoReferenceError
        y = ends[last] = solver.y
    return ends


def _path(case, times, width, rtol, held=None, start=None):
    """One more unknown integrates `nearness`, which makes the solver slow down at every corner."""
    rates, change, size = Smoothed(case, case.population, width), stoichiometry(case), len(case.names)

    def slope(s, y):
        flux = np.array(rates.fluxes(s if held is None else held, np.maximum(y[:size], 0.0).tolist()), float)
        return np.concatenate([change @ flux, flux, [rates.nearness]])

    atol = [1e-70 if "trough" in case.features else 1e-24] * size + [1e-16] * len(case.moves) + [1e-5]
    first = [*(case.shares.values() if start is None else start), *[0.0] * (len(case.moves) + 1)]
    spans = _spans(case, times) if held is None else list(itertools.pairwise([0.0, *times]))
    ends = _solve(slope, first, spans, rtol, atol)
    return np.array([ends[time][:-1] for time in times]).T


def _check_traces(case):
    """A test such as A > 0 is lost on a smoothed drain, which never quite empties, and on a tail that underflows."""
    if case.drained & case.tested or (case.tested and case.features & {"bell", "onset", "very fast rate"}):
        raise NoReferenceError


def path(case, times, **options):
    """Shares and then flows by time, and their error, from two solutions of different fineness."""
    _check_traces(case)
    if {"band", "very fast rate"} <= case.features:
        raise NoReferenceError  # its solver may step over the band
    coarse, fine = _path(case, times, 1e-6, 1e-9, **options), _path(case, times, 1e-7, 1e-11, **options)
    error = np.abs(coarse - fine)
    if (error > 1e-3 * np.abs(fine) + 1e-5).any():
        raise NoReferenceError
    shares = fine[: len(case.names)]
    if "presence" in case.features and ((shares != 0) & (np.abs(shares) < 1e-13)).any():
        raise NoReferenceError  # a ramp, or the solver's own error, may have put that trace there
    return fine, error


def value_at_end(case, index):
    """One share at the horizon, with no estimate of its error."""
    return _path(case, [case.span], 1e-7, 1e-11)[index, 0]


def resting_state(case, start):
    """Where the path from `start` ends with the rates held at the horizon, and its error. A dying share is 0."""
    values, error = (own[: len(case.names)] for own in path(case, [300.0, 600.0], held=case.span, start=start))
    early, late = values.T
    dying = (late < 1e-20) & (late <= np.abs(early) + 1e-22)
    if (np.abs(late - early) > 1e-8 * late)[~dying].any():
        raise NoReferenceError
    return np.where(dying, 0.0, late), error[:, 1]


def slopes(case, shares, step="1e-30"):
    """The flux and its slopes, transitions by shares, by a forward difference with 60 digits."""
    rates, here, s = Exact(case, case.population, fractions=False), [MP.mpf(x) for x in shares], MP.mpf(repr(case.span))
    flux, step = rates.fluxes(s, here), MP.mpf(step)
    moved = [rates.fluxes(s, [x + step * (i == k) for i, x in enumerate(here)]) for k in range(len(here))]
    columns = [[(after - before) / step for before, after in zip(flux, own, strict=True)] for own in moved]
    matrix = np.array(columns, float).T
    return np.array(flux, float), np.where(np.abs(matrix) < 1e-22, 0.0, matrix)  # what is left is curvature


def growth_rate(case, shares):
    """The largest real part of an eigenvalue within the conservation laws, over the largest size of one.

    It is 0 on a kink or a jump, where no one slope serves.
    """
    change = stoichiometry(case)
    below, above = (slopes(case, np.multiply(shares, 1 + gap))[1] for gap in (-1e-10, 1e-10))
    gaps = np.abs(below - above) - 1e-3 * np.abs(above) - 1e-6 * np.abs(above).max(axis=1, keepdims=True)
    if (gaps > 0).any() or np.abs(above).max() > 1e20:
        return 0.0
    basis = orth(change)
    eigenvalues = np.linalg.eigvals(basis.T @ change @ slopes(case, shares)[1] @ basis)
    return eigenvalues.real.max() / max(np.abs(eigenvalues).max(), 1e-300)


def covariance(case, time, width):
    """The linear-noise covariance, times N, by its own ODE. The Jacobian comes from the complex step."""
    _check_traces(case)
    rates, change, size = Smoothed(case, case.population, width), stoichiometry(case), len(case.names)

    def slope(s, y):
        shares, matrix = np.maximum(y[:size], 0.0), y[size:-1].reshape(size, size)
        nudged = [rates.fluxes(s, (shares + 1e-100j * row).tolist()) for row in np.eye(size)]
        drift = change @ np.array(nudged, complex).imag.T * 1e100 @ matrix
        flux = np.array(rates.fluxes(s, shares.tolist()), float)
        return np.concatenate([change @ flux, (drift + drift.T + (change * flux) @ change.T).ravel(), [rates.nearness]])

    start = [*case.shares.values(), *[0.0] * (size**2 + 1)]
    atol = [1e-20] * size + [1e-11] * size**2 + [1e-5]
    return _solve(slope, start, _spans(case, [time]), 1e-8, atol)[time][size:-1].reshape(size, size)


class Master:
    """The master equation of the tiny population. It stops once the compartment `absorbing` is empty."""

    def __init__(self, case, absorbing=None):
        self.case, self.people, change = case, sum(case.few.values()), stoichiometry(case).astype(int)
        self.rates = Exact(case, self.people, fractions=True)
        most = self.people + 7 * any(source is None for source, _, _ in case.moves.values())
        self.states = [tuple(case.few.values())]
        self.index, self.jumps = {self.states[0]: 0}, []
        for state in self.states:
            for j in range(change.shape[1] if absorbing is None or state[case.names.index(absorbing)] else 0):
                after = tuple((state + change[:, j]).tolist())
                if min(after) >= 0 and sum(after) <= most and after not in self.index:
                    self.index[after] = len(self.states)
                    self.states.append(after)
                if min(after) >= 0:
                    self.jumps.append((self.index[state], self.index.get(after), j))
        if len(self.states) > 400:
            raise NoReferenceError

    def generator(self, s):
        """The states, followed by a running mean of each flow."""
        size, time = len(self.states), Fraction(s).limit_denominator(10**12)
        self.work += size
        if self.work > MOST_STEPS:
            raise NoReferenceError
        fluxes = [self.rates.fluxes(time, [Fraction(n, self.people) for n in state]) for state in self.states]
        matrix = np.zeros((size + len(self.case.moves),) * 2)
        for before, after, j in self.jumps:
            rate = float(fluxes[before][j] * self.people)
            matrix[before, before] -= rate
            matrix[size + j, before] += rate
            if after is not None:
                matrix[after, before] += rate
        return matrix

    def _carry(self, vector, first, last, whole=None):
        """Over a span, which is halved until the rates at its middle serve for all of it."""
        middle = (first + last) / 2
        whole = expm(self.generator(middle) * (last - first)) if whole is None else whole
        early, late = (expm(self.generator((a + b) / 2) * (b - a)) for a, b in ((first, middle), (middle, last)))
        coarse, fine = whole @ vector, late @ (early @ vector)
        gap = np.abs(fine - coarse).sum()
        if gap < 2e-4:
            self.error += gap / 3
            return fine
        return self._carry(self._carry(vector, first, middle, early), middle, last, late)

    def solve(self):
        """The chance of each state at the horizon, the mean flows, and a bound on the error of either."""
        vector, self.error, self.work = np.eye(1, len(self.states) + len(self.case.moves))[0], 0.0, 0
        # A threshold that moves with the season switches at unknown times, which short spans pin down.
        cuts = (
            48 if {"season", "moving threshold"} <= self.case.features else 8 if "season" in self.case.features else 1
        )
        for first, last in _spans(self.case, np.linspace(0, self.case.span, cuts + 1)[1:].tolist()):
            vector = self._carry(vector, first, last)
        chances, flows = vector[: len(self.states)], vector[len(self.states) :]
        error = 3 * self.error + abs(1 - chances.sum()) * 20 + 1e-9 + 0.03 * (cuts == 48)
        if not error < 0.05:
            raise NoReferenceError
        return np.clip(chances, 0.0, 1.0), flows, error
