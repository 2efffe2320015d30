"""A random model with groups, mixing, tables, a calendar, interventions and outputs, from a seed.

`cases` stresses the formulas of rates. These models have plain rates, and stress everything around them.
"""

import itertools
import random
from dataclasses import dataclass, field

COMPARTMENTS = ("S", "A", "T")
KINDS = {"age": ("young", "old"), "town": ("north", "south", "east")}
ORIGIN = 2013
UNTIL = 4.0


@dataclass
class GroupedCase:
    """Each table is as a model file has it, but that times are t, and that a value by group is keyed by one group."""

    seed: int
    population: int
    has_origin: bool
    groups: dict = field(default_factory=dict)
    mixing: dict = field(default_factory=dict)
    initial: dict = field(default_factory=dict)
    few: dict = field(default_factory=dict)  # the people of a tiny population, by compartment and stratum
    parameters: dict = field(default_factory=dict)
    transitions: dict = field(default_factory=dict)
    interventions: dict = field(default_factory=dict)
    outputs: dict = field(default_factory=dict)
    breaks: set = field(default_factory=set)
    in_files: set = field(default_factory=set)
    features: set = field(default_factory=set)

    @property
    def strata(self):
        return list(itertools.product(*self.groups.values()))

    def written(self, time):
        """A time as a user of this model would write it."""
        return ORIGIN + time if self.has_origin else time

    def tables(self, folder, tiny=False):
        """The model file. The tables that it reads are written to the folder."""
        groups, compartments = self.groups, {"S": "rest"} | {key: {"initial": x} for key, x in self.initial.items()}
        if tiny:
            counts = {key: {} for key in COMPARTMENTS[1:]}
            for (key, stratum), people in self.few.items():
                if key != "S":
                    counts[key][",".join(stratum) or "*"] = people
            compartments = {"S": "rest"} | {key: {"count": counts[key] or 0} for key in counts}
        interventions = {
            key: entry | {"at": [self.written(time) for time in entry["at"]]}
            for key, entry in self.interventions.items()
        }
        return {
            "name": f"grouped-{self.seed}",
            **({"origin": ORIGIN} if self.has_origin else {}),
            "population": sum(self.few.values()) if tiny else self.population,
            "until": self.written(UNTIL),
            "groups": groups,
            "mixing": self.mixing,
            "compartments": compartments,
            "parameters": {key: self.parameter(key, folder) for key in self.parameters},
            "transitions": self.transitions,
            "interventions": interventions,
            "outputs": self.outputs,
        }

    def parameter(self, key, folder):
        entry = self.parameters[key]
        if "times" not in entry:
            return entry
        times = [self.written(time) for time in entry["times"]]
        if key not in self.in_files:
            return entry | {"times": times}
        rows = [f"{time},{value}" for time, value in zip(times, entry["values"], strict=True)]
        heading = "year" if self.has_origin else "t"
        (folder / f"{key}.csv").write_text("\n".join([f"{heading},rate", *rows]), encoding="utf-8")
        return {"file": f"{key}.csv", "column": "rate", "between": entry["between"]}


def make_grouped_case(seed):
    return _Maker(seed).make()


class _Maker:
    def __init__(self, seed):
        self.rng = rng = random.Random(f"grouped {seed}")
        self.case = GroupedCase(seed, population=10 ** rng.randint(3, 10), has_origin=rng.random() < 0.5)

    def chance(self, probability, feature):
        """Decide whether the model has a feature, and note it if so."""
        has_it = self.rng.random() < probability
        if has_it:
            self.case.features.add(feature)
        return has_it

    def number(self, low, high):
        return float(f"{low * (high / low) ** self.rng.random():.3g}")

    def moment(self):
        """A multiple of 1/16, which is the same time whether it is written as t or as a year."""
        time = self.rng.randint(1, int(16 * UNTIL) - 1) / 16
        self.case.breaks.add(time)
        return time

    def any_group(self):
        return self.rng.choice([group for shares in self.case.groups.values() for group in shares])

    def make(self):
        self.make_groups()
        self.make_start()
        self.make_transitions()
        for number in range(self.rng.choice([0, 1, 1, 2])):
            self.case.interventions[f"i{number}"] = self.intervention()
        events = [*self.case.transitions, *self.case.interventions]
        self.case.outputs["events"] = {"per_event": {self.rng.choice(events): 1}}
        self.case.outputs["cost"] = {
            "per_event": {key: self.rng.choice([-2.0, self.constant()]) for key in self.rng.sample(events, 2)},
            "per_time": {self.part(self.rng.choice(COMPARTMENTS), 0.3): self.constant()},
            "discount": self.rng.choice([0.0, 0.03, 0.7]),
        }
        return self.case

    def make_groups(self):
        """The shares are such that a tiny population fills every stratum with whole people."""
        rng, case = self.rng, self.case
        shapes = [
            {},
            {"age": [0.25, 0.75]},
            {"age": [1.0, 0.0]},
            {"town": [0.5, 0.25, 0.25]},
            {"town": [0.5, 0.0, 0.5]},
            {"age": [0.5, 0.5], "town": [0.5, 0.5]},
        ]
        for kind, shares in rng.choices(shapes, [1, 2, 1, 2, 1, 3])[0].items():
            case.groups[kind] = dict(zip(KINDS[kind], shares, strict=False))
            case.features.add("empty group" if 0 in shares else "groups")
            if self.chance(0.5, "mixing"):
                rows = [[rng.choice([0, 1, 2, 5]) + (i == j) for j in range(len(shares))] for i in range(len(shares))]
                case.mixing[kind] = [[share / sum(row) for share in row] for row in rows]
        if len(case.groups) == 2:
            case.features.add("crossed groups")

    def make_start(self):
        rng, case = self.rng, self.case
        for key in COMPARTMENTS[1:]:
            case.initial[key] = self.number(0.01, 0.3)
            if case.groups and self.chance(0.5, "start by group"):
                case.initial[key] = {group: self.number(0.01, 0.3) for group in rng.choice([*case.groups.values()])}
        for stratum in case.strata:
            people = 4
            for shares, group in zip(case.groups.values(), stratum, strict=True):
                people *= shares[group]
            for key in rng.choices(COMPARTMENTS, [2, 2, 1], k=round(people)):
                case.few[key, stratum] = case.few.get((key, stratum), 0) + 1

    def constant(self):
        """A new parameter that does not change with time."""
        key = f"p{len(self.case.parameters)}"
        self.case.parameters[key] = {"value": self.number(0.2, 2)}
        if self.case.groups and self.chance(0.4, "parameter by group"):
            kind = self.rng.choice([*self.case.groups])
            values = {group: self.number(0.2, 2) for group in self.case.groups[kind]}
            self.case.parameters[key] = {"by": kind, "value": values}
        return key

    def factor(self):
        """A new parameter, which may change with time."""
        case, key = self.case, f"p{len(self.case.parameters)}"
        if self.chance(0.2, "table"):
            times = sorted({self.moment() for _ in range(self.rng.randint(2, 4))})
            between = "linear" if self.chance(0.5, "linear table") else "step"
            values = [self.rng.choice([0.0, self.number(0.2, 3), self.number(0.2, 3)]) for _ in times]
            case.parameters[key] = {"times": times, "values": values, "between": between}
            if self.chance(0.4, "table in a file"):
                case.in_files.add(key)
            return key
        if case.has_origin and self.chance(0.15, "year"):
            case.parameters[key] = {"value": f"0.3 if year < {ORIGIN + self.moment()} else 1.5"}
            return key
        return self.constant()

    def part(self, compartment, probability):
        if self.case.groups and self.chance(probability, "named group"):
            return f"{compartment}[{self.any_group()}]"
        return compartment

    def add(self, source, target, rate, **more):
        ends = {end: name for end, name in (("from", source), ("to", target)) if name}
        self.case.transitions[f"m{len(self.case.transitions)}"] = {**ends, "rate": rate, **more}

    def make_transitions(self):
        rng, case = self.rng, self.case
        contacts = ["A", "A", "(A + T / 2)", "A / (0.2 + A)"]
        if case.groups:
            contacts += [f"A[{self.any_group()}]", f"A[{rng.choice([*case.groups])}]", "A[*]"]
        self.add("S", "A", f"2 * {self.factor()} * {rng.choice(contacts)}")
        self.add(self.part("A", 0.2), "T", self.factor())
        self.add("T", self.part(rng.choice("SA"), 0.2), self.factor())
        if self.chance(0.4, "self-transition"):
            self.add("A", "A", self.factor())
        if self.chance(0.4, "star"):
            self.add("*", self.part("S", 0.5), f"{self.factor()} / 4", replace=True)
        if case.groups and self.chance(0.6, "move between groups"):
            source, target = rng.sample([*rng.choice([*case.groups.values()])], 2)
            self.add(f"*[{source}]", f"*[{target}]", f"{self.factor()} / 2")
        if self.chance(0.25, "exit"):
            self.add(self.part("A", 0.3), None, f"{self.factor()} / 4")
        if self.chance(0.15, "arrival"):
            self.add(None, self.part("S", 0.5), "0.05")

    def intervention(self):
        rng = self.rng
        times = {rng.choice([0.0, 2.0, UNTIL, self.moment(), self.moment()]) for _ in range(rng.randint(1, 3))}
        self.case.breaks |= times
        entry = {"at": sorted(times), "from": self.part(rng.choice("AS*"), 0.3), "to": self.part("T", 0.2)}
        if self.chance(0.4, "intervention by count"):
            return entry | {"count": rng.choice([1, 2, 50, 10**6])}
        self.case.features.add("intervention by share")
        return entry | {"share": rng.choice([0.3, 1.0, f"{self.constant()} / 2"])}
