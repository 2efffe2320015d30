"""A random model from a seed, with whatever a model file can say.

A new feature of the model file joins by adding a choice here, and its meaning to `reference`. One that is not
about the formula of a rate goes to `grouped_cases`.

Rates are written in the scaled time s = k * t and multiplied by k, so that one model serves every time scale.
"""

import dataclasses
import random
from dataclasses import dataclass, field

NAMES = ("S", "A", "T", "H")


@dataclass
class Case:
    """`moves` holds a source, a target and a rate by name. `breaks` are the values of s at which a rate bends."""

    seed: int
    shares: dict
    few: dict  # whole people at the start of a tiny population
    population: int
    speed: float
    span: float = 4.0
    parameters: dict = field(default_factory=dict)
    moves: dict = field(default_factory=dict)
    replacing: set = field(default_factory=set)
    agent_rates: dict = field(default_factory=dict)
    agents: dict = field(default_factory=dict)
    breaks: set = field(default_factory=set)
    drained: set = field(default_factory=set)
    tested: set = field(default_factory=set)  # the compartments that a rate compares with 0
    features: set = field(default_factory=set)

    @property
    def names(self):
        return list(self.shares)

    @property
    def until(self):
        return self.span / self.speed

    @property
    def closed(self):
        return all(source and target for source, target, _ in self.moves.values())

    def changed(self, **parameters):
        return dataclasses.replace(self, parameters=self.parameters | parameters)

    def tables(self, tiny=False):
        """The model file. Only the `tiny` one, which agents run, has their features."""
        starts = {key: {"count": n} for key, n in self.few.items()} if tiny else {**self.shares, "S": "rest"}
        transitions = {}
        for key, (source, target, rate) in self.moves.items():
            ends = {end: name for end, name in (("from", source), ("to", target)) if name}
            transitions[key] = {**ends, "rate": rate, "replace": key in self.replacing}
            if tiny and key in self.agent_rates:
                transitions[key]["agent_rate"] = self.agent_rates[key]
        return {
            "name": f"random-{self.seed}",
            "population": sum(self.few.values()) if tiny else self.population,
            "until": self.until,
            "affected": ["A"],
            "compartments": starts,
            "parameters": {"k": self.speed, "s": "k * t", **self.parameters},
            "transitions": transitions,
            **({"agents": self.agents} if tiny and self.agents else {}),
        }


def make_case(seed):
    return _Maker(seed).make()


class _Maker:
    def __init__(self, seed):
        self.rng = rng = random.Random(seed)
        self.names = NAMES[: rng.choice([2, 3, 3, 4])]
        shares = {key: rng.choice([0.0, self.number(0.01, 0.3), self.number(0.01, 0.3)]) for key in self.names[1:]}
        few = dict.fromkeys(self.names, 0)
        for key in rng.choices(
            self.names, [1.0, *(0.5 * bool(share) for share in shares.values())], k=rng.choice([4, 5])
        ):
            few[key] += 1
        extreme = rng.random() < 0.35
        self.case = Case(
            seed,
            {"S": 1 - sum(shares.values()), **shares},
            few,
            population=10 ** rng.randint(0, 12) if extreme else 10 ** rng.randint(3, 7),
            speed=10.0 ** rng.randint(-12, 12) if extreme else 1.0,
        )
        self.caps = {}
        if extreme:
            self.case.features.add("extreme scale")

    def number(self, low, high):
        """Three digits, spread evenly on a log scale."""
        return float(f"{low * (high / low) ** self.rng.random():.3g}")

    def parameter(self, value):
        name = f"p{len(self.case.parameters)}"
        self.case.parameters[name] = value
        return name

    def pick(self, choices, *args):
        """Call one of some methods, each given with its weight, and note its name as a feature."""
        (method,) = self.rng.choices(list(choices), list(choices.values()))
        if method is None:
            return None
        self.case.features.add(method.__name__.replace("_", " "))
        return method(*args)

    def make(self):
        self.pick({self.epidemic: 3, self.trough: 1, self.clinic: 2, self.any_shape: 4})
        self.pick({None: 8, self.tiny_start: 1, self.very_slow_rate: 1, self.very_fast_rate: 1})
        self.pick({None: 3, self.agent_features: 1})
        return self.case

    def add(self, source, target, rate):
        name = f"m{len(self.case.moves)}"
        if self.rng.random() < 0.15:
            rate = self.parameter(rate)  # an expression under a name of its own
        self.case.moves[name] = (source, target, f"k * ({rate})")
        if source and target and self.rng.random() < 0.15:
            self.case.replacing.add(name)

    def add_any(self, source, target):
        rate = self.hazard(source, target)
        condition = self.pick({None: 6, self.capacity: 3, self.band: 1, self.presence: 1}, target or source)
        if condition:
            other = self.rng.choice(["0", "0", self.constant()])
            forms = [
                f"({rate}) if {condition} else {other}",
                f"({rate}) * ({condition})",
                f"{other} if not ({condition}) else ({rate})",
            ]
            rate = self.rng.choice(forms)
        timing = {
            None: 14,
            self.step: 2,
            self.pulse: 2,
            self.season: 2,
            self.ramp: 1,
            self.bell: 1,
            self.rota: 1,
            self.onset: 1,
        }
        factor = self.pick(timing)
        self.add(source, target, f"({rate}) * ({factor})" if factor else rate)

    # The shapes of model.

    def any_shape(self):
        for _ in range(self.rng.randint(2, 5)):
            self.add_any(*self.rng.sample(self.names, 2))
        if self.rng.random() < 0.3:
            self.case.features.add("open")
            self.add(None, self.rng.choice(self.names), self.parameter(self.number(0.01, 0.08)))
            self.add_any(self.rng.choice(self.names), None)

    def epidemic(self):
        """Cases come only from cases, perhaps through a stage, so that there is an R0."""
        b, stage = self.parameter(self.number(0.5, 6)), "H" if "H" in self.names else "A"
        spread = [
            "{b} * A",
            "max(0, {b} * A * (1 - A))",
            "{b} * A if A > 0 else 0",
            "1 - exp(-{b} * A)",
            "{b} * abs(A)",
        ]
        spread += [
            "min({b} * A, 0.3)",
            "{b} * A / (1 + 3 * A)",
            "{b} * A * (A < 0.25)",
            "{b} * log(1 + A)",
            "5 * {b} * A ** 2",
        ]
        self.add("S", stage, self.rng.choice(spread).format(b=b))
        if stage != "A":
            self.add(stage, "A", self.constant())
        self.add("A", "S", self.constant())
        if "T" in self.names:
            self.add("A", "T", self.rng.choice([self.constant(), f"{self.constant()} if {self.capacity('T')} else 0"]))
            self.add("T", self.rng.choice(["S", "A"]), self.constant())

    def trough(self):
        """Spread stops while cases fall by up to forty orders of magnitude, and then returns."""
        case, depth = self.case, round(self.rng.uniform(10, 92))
        case.shares |= {"S": case.shares["S"] + case.shares["A"] - 0.01, "A": 0.01}
        case.span = 2.0 * depth + 2
        case.breaks.add(float(depth))
        form = self.rng.choice(["{b} * A", "1 - exp(-{b} * A)", "max(0, {b} * A)", "{b} * A / (S + A)"])
        self.add("S", "A", form.format(b=self.parameter(f"0 if s < {depth} else {2 / case.shares['S']:.3g}")))
        self.add("A", "S", self.parameter(1.0))

    def clinic(self):
        """Admissions under a limit, from one class or two."""
        ward = self.names[-1]
        for source in self.names[:-1][: self.rng.randint(1, 2)]:
            self.add(source, ward, f"{self.parameter(self.number(0.5, 8))} if {self.capacity(ward)} else 0")
        self.add(ward, self.rng.choice([None, *self.names[:-1]]), self.constant())
        for _ in range(self.rng.randint(0, 2)):
            self.add_any(*self.rng.sample(self.names, 2))

    # Extreme scales.

    def tiny_start(self):
        shares, key = self.case.shares, self.rng.choice(self.names[1:])
        share = self.number(1e-12, 1e-5)
        shares |= {"S": shares["S"] + shares[key] - share, key: share}

    def very_slow_rate(self):
        self.add(*self.rng.sample(self.names, 2), self.parameter(self.number(1e-12, 1e-5)))

    def very_fast_rate(self):
        self.add(*self.rng.sample(self.names, 2), self.parameter(self.number(1e2, 1e12)))

    # Hazards.

    def hazard(self, source, target):
        smooth = {self.constant: 8, self.zero_rate: 1, self.contact: 4, self.bump: 1, self.sigmoid: 1}
        return self.pick(smooth | {self.kink: 3, self.staircase: 1} | ({self.drain: 2} if source else {}), source)

    def constant(self, source=None):
        return self.parameter(self.number(0.2, 3))

    def zero_rate(self, source):
        return self.rng.choice(["0", self.parameter(0.0)])

    def contact(self, source):
        x, y = self.rng.sample(self.names, 2)
        forms = [
            "{x}",
            "{x} ** 2",
            "{x} / (0.2 + {x})",
            "1 - exp(-2 * {x})",
            "sqrt(0.01 + {x})",
            "{x} * {y}",
            "1 + cos(9 * {x})",
        ]
        return f"{self.parameter(self.number(0.5, 5))} * ({self.rng.choice(forms).format(x=x, y=y)})"

    def kink(self, source):
        (x, y), c = self.rng.sample(self.names, 2), self.parameter(self.number(0.05, 0.6))
        forms = [
            "max(0, {c} - {x})",
            "max({x} + {y} - {c}, 0)",
            "abs({x} - {c})",
            "min({x}, {y}, {c})",
            "max(0, 1 - 300 * abs({x} - {c}))",
        ]
        forms += [f"min(1, 0.1 * {c} / {source})"] if source else []
        return f"{self.parameter(self.number(1, 10))} * " + self.rng.choice(forms).format(x=x, y=y, c=c)

    def bump(self, source):
        z = f"(({self.rng.choice(self.names)} - {self.parameter(self.number(0.05, 0.6))}) / {self.number(1e-3, 0.1)})"
        return f"{self.parameter(self.number(1, 30))} * " + self.rng.choice([f"exp(-{z} ** 2)", f"1 / (1 + {z} ** 2)"])

    def sigmoid(self, source):
        growth = (
            f"exp({self.number(10, 3000)} * ({self.rng.choice(self.names)} - {self.parameter(self.number(0.05, 0.6))}))"
        )
        return f"{self.constant()} * {self.rng.choice(['1', growth])} / (1 + {growth})"

    def staircase(self, source):
        x, steps = self.rng.choice(self.names), self.rng.choice([3, 5, 10])
        return f"{self.constant()} * " + self.rng.choice([f"floor({steps} * {x}) / 3", f"({steps} * {x}) % 1"])

    def drain(self, source):
        """So many a year, for as long as there is anyone."""
        self.case.drained.add(source)
        c = self.parameter(self.number(0.02, 0.5))
        return self.rng.choice([f"{c} / {source}", f"{c} / {source} if {source} > 0 else 0"])

    # Conditions on the state.

    def capacity(self, ward):
        """The same limit may come again in another spelling. Often a tiny population can fill it exactly."""
        held = (
            ward if self.rng.random() < 0.7 else f"({ward} + {self.rng.choice([x for x in self.names if x != ward])})"
        )
        if held not in self.caps:
            level = self.rng.choice([self.number(0.02, 0.6), self.rng.choice([1, 2, 3]) / sum(self.case.few.values())])
            self.caps[held] = self.parameter(level)
            if self.rng.random() < 0.2:
                self.case.features.add("moving threshold")
                self.caps[held] = self.parameter(f"{self.caps[held]} * ({self.pick({self.season: 1, self.step: 1})})")
        forms = [
            "{x} < {c}",
            "{x} < {c}",
            "{c} > {x}",
            "{c} - {x} > 0",
            "{x} * N < {c} * N",
            "not {x} >= {c}",
            "{x} <= {c}",
        ]
        return self.rng.choice(forms).format(x=held, c=self.caps[held])

    def band(self, _):
        x, c, w = self.rng.choice(self.names), self.parameter(self.number(0.05, 0.7)), self.number(1e-3, 0.1)
        forms = [
            "{c} < {x} < {c} + {w}",
            "abs({x} - {c}) < {w}",
            "({x} - {c}) ** 2 < {w} ** 2",
            "{x} < {c} or {x} > {c} + {w}",
        ]
        return self.rng.choice(forms).format(x=x, c=c, w=w)

    def presence(self, _):
        form, name = self.rng.choice(["{x} > 0", "{x} != 0", "{x} == 0"]), self.rng.choice(self.names)
        self.case.tested.add(name)
        return form.format(x=name)

    # Factors that vary in time.

    def moment(self, *offsets):
        at = round(self.rng.uniform(0.3, 3.5), 2)
        self.case.breaks.update(at + offset for offset in (0.0, *offsets))
        return at

    def step(self):
        return f"{self.rng.choice([0, 0.5, 2])} if s < {self.moment()} else 1"

    def pulse(self):
        width = self.number(1e-6, 0.3)
        at = self.moment(width)
        return f"{0.5 / width:.3g} if {at} <= s < {at} + {width} else 0"

    def season(self):
        return f"1 + 0.6 * sin({self.number(1, 8)} * s)"

    def ramp(self):
        return f"max(0, s - {self.moment()})"

    def bell(self):
        width = self.number(1e-4, 0.3)
        return f"exp(-((s - {self.moment(*(width * z for z in (-7, -4, -2, 2, 4, 7)))}) / {width}) ** 2) / {width}"

    def rota(self):
        self.case.breaks.update(0.9 * n + part for n in range(6) for part in (0.0, 0.3))
        return "s % 0.9 < 0.3"

    def onset(self):
        steepness = self.rng.choice([20, 2000])
        growth = f"exp({steepness} * (s - {self.moment(*(z / steepness for z in (-20, -8, -3, 3, 8, 20)))}))"
        return f"{growth} / (1 + {growth})"

    # What only agents see, in forms that leave the counts as they are.

    def agent_features(self):
        case = self.case
        key = self.rng.choice([key for key, move in case.moves.items() if move[0]])
        source, _, rate = case.moves[key]
        ones = [
            "risk",
            f"(entries({source}) >= 1) * (times({key}) >= 0)",
            "(since_entry >= 0)",
            f"(time_in({source}) >= 0) * (accumulated(dose) >= 0) * dose / 2",
            "(came_from(S) <= 1)",
        ]
        case.agent_rates[key] = f"({rate}) * {self.rng.choice(ones)}"
        case.agents["traits"] = {"risk": {"distribution": "choice", "values": [1.0]}}
        case.agents["traits"]["dose"] = {"distribution": "constant", "value": 2.0, "per": source}
        others = sorted({move[0] for move in case.moves.values()} - {None, source})
        if others and not case.breaks and "season" not in case.features:
            case.agents["stay"] = {self.rng.choice(others): {"distribution": "gamma", "shape": 1}}
