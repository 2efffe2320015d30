"""What is true of a `GroupedCase`, worked out from the manual's definitions with none of the package's code.

A state is an array of people by *cell*, which is a compartment and a stratum.
"""

import itertools
import math
import re

import numpy as np
from scipy import sparse, stats
from scipy.integrate import solve_ivp

from .grouped_cases import COMPARTMENTS, ORIGIN, UNTIL


def _read(name):
    """Split "A[young]" into "A" and "young"."""
    whole, _, group = name.removesuffix("]").partition("[")
    return whole, group or None


class Meaning:
    """`moves` has a row (name, source cell, target cell) for each way in which a transition or intervention acts."""

    def __init__(self, case, population):
        self.case, self.population = case, population
        self.kinds = list(case.groups)
        self.cells = list(itertools.product(COMPARTMENTS, case.strata))
        self.index = {cell: i for i, cell in enumerate(self.cells)}
        entries = case.transitions | case.interventions
        self.moves = [(key, *ends) for key, entry in entries.items() for ends in self.ends(entry)]
        self.names = list(entries)
        self.change = np.zeros((len(self.cells), len(self.moves)))
        for j, (_, source, target) in enumerate(self.moves):
            for cell, step in ((source, -1), (target, 1)):
                if cell:
                    self.change[self.index[cell], j] += step
        self.by_name = np.array([[move[0] == key for move in self.moves] for key in self.names], float)
        self.per_event = np.array([[self.event_weight(x, move) for move in self.moves] for x in case.outputs.values()])
        self.per_time = np.array([[self.time_weight(x, cell) for cell in self.cells] for x in case.outputs.values()])
        self.discount = np.array([output.get("discount", 0.0) for output in case.outputs.values()])

    def kind_of(self, group):
        return next(place for place, kind in enumerate(self.kinds) if group in self.case.groups[kind])

    def size(self, stratum):
        return math.prod(self.case.groups[kind][group] for kind, group in zip(self.kinds, stratum, strict=True))

    def ends(self, entry):
        target, joined = _read(entry.get("to", ""))
        if "from" not in entry:
            return [(None, (target, stratum)) for stratum in self.case.strata if joined in (None, *stratum)]
        source, group = _read(entry["from"])
        found = []
        for compartment, stratum in self.cells:
            if source in ("*", compartment) and group in (None, *stratum):
                after = list(stratum)
                if joined:
                    after[self.kind_of(joined)] = joined
                end = (compartment if target == "*" else target, tuple(after)) if target else None
                found.append(((compartment, stratum), end))
        return found

    def start(self):
        shares = {}
        for key, stratum in self.cells:
            given = self.case.initial.get(key, 0.0)
            shares[key, stratum] = next(given[g] for g in stratum if g in given) if isinstance(given, dict) else given
        for stratum in self.case.strata:
            shares["S", stratum] = 1 - shares["A", stratum] - shares["T", stratum]
        return np.array([shares[cell] * self.size(cell[1]) * self.population for cell in self.cells])

    def people(self, state, compartment, groups):
        """The people of a compartment, or of all if it is None, who are in all of these groups."""
        cells = enumerate(self.cells)
        return sum(state[i] for i, (key, stratum) in cells if compartment in (None, key) and {*groups} <= {*stratum})

    def among_contacts(self, state, compartment, stratum):
        mixed = [kind for kind in self.kinds if kind in self.case.mixing]
        if not mixed:
            return self.people(state, compartment, ()) / self.population
        share = 0.0
        for theirs in itertools.product(*(self.case.groups[kind] for kind in mixed)):
            weight = 1.0
            for kind, group in zip(mixed, theirs, strict=True):
                order = list(self.case.groups[kind])
                weight *= self.case.mixing[kind][order.index(stratum[self.kinds.index(kind)])][order.index(group)]
            size = self.people(state, None, theirs)
            share += weight * self.people(state, compartment, theirs) / size if size > 0 else 0.0
        return share

    def value(self, formula, stratum, time=0.0, state=None):
        """Work out a formula, by writing a number in place of each name."""

        def number(match):
            key, group = _read(match[0])
            if key == "year":
                return repr(ORIGIN + time)
            if key not in COMPARTMENTS:
                return repr(self.parameter(key, stratum, time))
            if group is None:
                return repr(float(self.among_contacts(state, key, stratum)))
            groups = [] if group == "*" else [stratum[self.kinds.index(group)] if group in self.kinds else group]
            return repr(float(self.people(state, key, groups)) / self.population)

        return eval(re.sub(r"\b(year|p\d+|[SAT](\[[^\]]*\])?)", number, str(formula)))

    def parameter(self, key, stratum, time):
        entry = self.case.parameters[key]
        if "by" in entry:
            return entry["value"][stratum[self.kinds.index(entry["by"])]]
        if "value" in entry:
            return self.value(entry["value"], stratum, float(time))
        if entry["between"] == "linear":
            return float(np.interp(time, entry["times"], entry["values"]))
        return entry["values"][max(sum(start <= time for start in entry["times"]) - 1, 0)]

    def event_weight(self, output, move):
        key, source, target = move
        return self.value(output.get("per_event", {}).get(key, 0), (source or target)[1])

    def time_weight(self, output, cell):
        weights = [(_read(name), weight) for name, weight in output.get("per_time", {}).items()]
        return sum(
            self.value(x, cell[1]) for (key, group), x in weights if key == cell[0] and group in (None, *cell[1])
        )

    def propensities(self, time, state):
        found = np.zeros(len(self.moves))
        for j, (key, source, target) in enumerate(self.moves):
            if key not in self.case.transitions:
                continue
            if source is None:
                covered = [end[1] for name, _, end in self.moves if name == key]
                named = _read(self.case.transitions[key]["to"])[1]
                others = [[g for g in stratum if g != named] for stratum in (target[1], *covered)]
                sizes = [math.prod(self.case.groups[self.kinds[self.kind_of(g)]][g] for g in x) for x in others]
                exposed = self.population * sizes[0] / sum(sizes[1:])
            else:
                exposed = state[self.index[source]]
            if exposed:
                rate = self.case.transitions[key]["rate"]
                found[j] = exposed * self.value(rate, (source or target)[1], time, state)
        return found

    def due(self, time):
        """For each intervention at this time, its entry, its moves, and the cells that they take from."""
        for key, entry in self.case.interventions.items():
            if time in entry["at"]:
                moves = [j for j, move in enumerate(self.moves) if move[0] == key]
                yield entry, moves, [self.index[self.moves[j][1]] for j in moves]

    def shares(self, entry, moves):
        return np.array([self.value(entry["share"], self.moves[j][1][1]) for j in moves])

    def stops(self, times):
        return sorted({0.0, *times, *(time for time in self.case.breaks if time <= UNTIL)})

    def path(self, times):
        """The counts by cell, the flows by name and the outputs, each with a column for each time."""
        cells, moves = len(self.cells), len(self.moves)

        def slope(time, y, start, end):
            flux = self.propensities(min(max(time, start + 1e-11), end - 1e-11), y[:cells])
            gain = np.exp(-self.discount * time) * (self.per_event @ flux + self.per_time @ y[:cells])
            return np.concatenate([self.change @ flux, flux, gain])

        y, now, found = np.concatenate([self.start(), np.zeros(moves + len(self.discount))]), 0.0, []
        for stop in self.stops(times):
            if stop > now:
                tolerances = {"rtol": 1e-9, "atol": 1e-12 * self.population}
                y = solve_ivp(slope, (now, stop), y, "DOP853", args=(now, stop), **tolerances).y[:, -1]
            now = stop
            for entry, indices, sources in self.due(now):
                moved, people = np.zeros(moves), y[sources]
                if "share" in entry:
                    moved[indices] = people * self.shares(entry, indices)
                elif people.sum() > 0:
                    moved[indices] = people * min(entry["count"] / people.sum(), 1)
                gain = np.exp(-self.discount * now) * (self.per_event @ moved)
                y = y + np.concatenate([self.change @ moved, moved, gain])
            if now in times:
                found.append(y)
        y = np.transpose(found)
        return y[:cells], self.by_name @ y[cells : cells + moves], y[cells + moves :]


class Chances(Meaning):
    """The master equation of the tiny population, to which nobody arrives."""

    def __init__(self, case):
        super().__init__(case, sum(case.few.values()))
        self.first = tuple(case.few.get(cell, 0) for cell in self.cells)
        self.states, self.place = [self.first], {self.first: 0}
        steps = self.change.T.astype(int)
        for state in self.states:  # which grows as we go
            for j, (_, source, _) in enumerate(self.moves):
                if state[self.index[source]]:
                    after = tuple((state + steps[j]).tolist())
                    if self.place.setdefault(after, len(self.states)) == len(self.states):
                        self.states.append(after)
        self.counts = np.array(self.states)

    def generator(self, time):
        """The rate of each move in each state, and the generator of the chain."""
        rates = np.array([self.propensities(time, state) for state in self.states])
        rows, columns = np.nonzero(rates)
        after = [self.place[tuple(x)] for x in (self.counts[rows] + self.change.T[columns].astype(int)).tolist()]
        inflow = sparse.csr_array((rates[rows, columns], (after, rows)), shape=(len(self.states),) * 2)
        return rates, inflow - sparse.diags_array(rates.sum(axis=1))

    def after_jump(self, chances, entry, indices, sources):
        """The chances after an intervention, and the mean number that each move takes."""
        after, mean = np.zeros_like(chances), np.zeros(len(self.moves))
        shares = self.shares(entry, indices) if "share" in entry else None
        for state, chance in zip(self.counts, chances, strict=True):
            people = state[sources]
            for taken in itertools.product(*(range(n + 1) for n in people)) if chance else ():
                if shares is not None:
                    part = stats.binom.pmf(taken, people, shares).prod()
                else:
                    wanted = min(entry["count"], people.sum())
                    ways = math.prod(map(math.comb, people, taken))
                    part = (sum(taken) == wanted) * ways / math.comb(people.sum(), wanted)
                if part:
                    reached = state + (self.change[:, indices] @ taken).astype(int)
                    after[self.place[tuple(reached.tolist())]] += chance * part
                    mean[indices] += chance * part * np.array(taken)
        return after, mean

    def solve(self):
        """At the end: the chance of each state, the mean flows by name, and the mean outputs."""
        size, moves = len(self.states), len(self.moves)

        def slope(time, y, start, end, early, late):
            # Between two stops every rate is a straight line in time, so two times fix it.
            weight = ((time - start) / (end - start) - 0.25) / 0.5
            flux, drift = (
                (1 - weight) * (y[:size] @ early[0]) + weight * (y[:size] @ late[0]),
                (1 - weight) * (early[1] @ y[:size]) + weight * (late[1] @ y[:size]),
            )
            gain = np.exp(-self.discount * time) * (self.per_event @ flux + self.per_time @ (y[:size] @ self.counts))
            return np.concatenate([drift, flux, gain])

        y, now = np.zeros(size + moves + len(self.discount)), 0.0
        y[0] = 1.0
        for stop in self.stops([UNTIL]):
            if stop > now:
                inside = [self.generator(now + part * (stop - now)) for part in (0.25, 0.75)]
                y = solve_ivp(slope, (now, stop), y, args=(now, stop, *inside), rtol=1e-8, atol=1e-11).y[:, -1]
            now = stop
            for due in self.due(now):
                chances, moved = self.after_jump(y[:size], *due)
                gain = np.exp(-self.discount * now) * (self.per_event @ moved)
                y = np.concatenate([chances, y[size:] + np.concatenate([moved, gain])])
        return y[:size], self.by_name @ y[size : size + moves], y[size + moves :]
