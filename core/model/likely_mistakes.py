"""Find likely mistakes in a model: things that are valid, and run as written, but are rarely what their author meant.

Most come from three conventions that differ between textbooks. Here a rate is per person in its source, a
compartment's name is its share of N, and time counts from 0. `_MESSAGES` lists the mistakes, each with its fix.

The checks look for patterns in the resolved rates, where each compartment's name has become count / N. They are
rules of thumb, so they lead only to warnings.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from opioidsim.core.data.calendar import FIRST_YEAR, LAST_YEAR, Calendar
from opioidsim.core.expressions.evaluate import evaluate
from opioidsim.core.expressions.tree import COMPARISONS, ONE, POPULATION, TIME, ZERO, Expr, count, factors, name
from opioidsim.core.lowering.parts import part_name, parts_of, split_name, split_tags

from .name_resolution import Names, Origins
from .schema import Declaration

_NEAR_THE_ORIGIN = 30  # years
_NO_LIMIT = 1e8  # a limit this high is meant never to be reached
_LARGEST_OPEN_SHARE = 10.0  # where people arrive, a compartment may grow past N, but hardly past this many times N
_HALF_A_PERSON = 0.5  # nobody compares a number of people with less than this, unless they mean a share

# The message for each kind of mistake. It follows the name of the rate.
_MESSAGES = {
    "source": "has {source} as a factor. A rate is per person in {source}, so the flow counts {source} twice. Leave it "
    "out, or if you do mean crowding, write {source} ** 1.",
    "divided": "divides a compartment by N. A compartment's name is already its share of N, so this rate is N times "
    "too small. Leave out the / N.",
    "arrivals": "has N as a factor. People already arrive at rate * N, so N counts twice. Leave it out.",
    "count": "compares {shares} with {number:g}. A compartment's name is its share of N, not a number of people. "
    "Compare it with {number:g} / N.",
    "share": "compares a number of people with {number:g}, which looks like a share. Leave out the * N.",
    "tie": "stops at a limit with <= or >, and the rate of {other!r} stops at the same limit with < or >=. With whole "
    "people one of them gets the last place, which the ODE cannot see. Write the two conditions in the same way.",
    "equal": "tests a compartment for equality. The ODE passes that value in no time, and whole people may step over "
    "it, so the engines will differ. Use >= or <=.",
    "instant": "tests t for equality, which holds for no length of time and so changes nothing. Give a span, as in "
    "5 <= t < 6.",
    "year": "sets t against {year:g}, which looks like a calendar year. But t counts from 0, and the run ends at "
    "t = {until:g}. Give the model an origin, and write year in place of t. Or subtract the year of the start.",
    "course": "uses {trait}, which is 0 outside a course of {per}, and so for everyone in {source}. For what a person "
    "has had so far, write accumulated({trait}).",
}

# A kind of mistake, and the values that its message needs.
_Finding = tuple[str, dict[str, Any]]


class Mistake(NamedTuple):
    """A likely mistake. Its `message` names it and the fix, and a model warns only once for each `key`."""

    key: tuple[str, ...]
    message: str


def find_mistakes(declaration: Declaration, names: Names, origins: Origins) -> Iterator[Mistake]:
    """Yield the likely mistakes in the horizon and in every rate."""
    until = names.calendar.time(declaration.until)
    if looks_like_year(until, declaration.time_unit):
        yield calendar_year_as_horizon(f"{origins.where(['until'])}: ", until)
    yield from _years_without_quotes(declaration, names.calendar, origins)
    checker = _RateChecker(declaration, names.constants, until)
    for key, transition in declaration.transitions.items():
        for field, rates in (("rate", names.rates), ("agent_rate", names.agent_rates)):
            if key not in rates:
                continue
            source, _ = declaration.ends(transition)[0]
            for kind, details in checker.check_rate(rates[key], source):
                where = origins.where(["transitions", key, field], blame=names.parameters_of(key))
                # A year in a parameter is one mistake, however many rates use it.
                mistake_key = (kind,) if kind == "year" else (kind, key)
                yield Mistake(mistake_key, f"{where}: {_MESSAGES[kind].format(**details)}")
    yield from _traits_outside_their_course(declaration, names, origins)
    for key, other in _unlike_ties(names.rates):
        where = origins.where(["transitions", key, "rate"])
        yield Mistake(("tie", key), f"{where}: {_MESSAGES['tie'].format(other=other)}")


def _years_without_quotes(declaration: Declaration, calendar: Calendar, origins: Origins) -> Iterator[Mistake]:
    """Yield each list of times that looks like calendar years, in a model whose bare numbers are days or the like."""
    if not calendar.known or calendar.counts_months:
        return
    times: dict[tuple[str, ...], Any] = {("until",): [declaration.until]}
    times |= {("interventions", key, "at"): entry.at for key, entry in declaration.interventions.items()}
    for key, parameter in declaration.parameters.items():
        for group, value in parameter.given().items():
            if isinstance(value, dict):
                times["parameters", part_name(key, split_tags(group))] = value["times"]
    for path, given in times.items():
        if all(is_unquoted_year(time, calendar) for time in given):
            yield unquoted_year(f"{origins.where(path)}: ", given[0], calendar)


def is_unquoted_year(time: float | str, calendar: Calendar) -> bool:
    """Say whether a bare number is a year near the origin, in a model that reads it as so many weeks, days or hours."""
    if not calendar.known or calendar.counts_months or isinstance(time, str):
        return False
    return time % 1 == 0 and abs(time - calendar.start_year) <= _NEAR_THE_ORIGIN


def unquoted_year(opening: str, time: float, calendar: Calendar) -> Mistake:
    """Describe that mistake, in a message that starts with `opening`."""
    return Mistake(
        key=("unquoted year", f"{time:g}"),
        message=f"{opening}{time:g} looks like a calendar year, but it is read as {time:,g} {calendar.unit}s after the "
        f'origin. For the year, write a date, as in "{time:g}-01-01".',
    )


def _traits_outside_their_course(declaration: Declaration, names: Names, origins: Origins) -> Iterator[Mistake]:
    """Yield each use of a trait with `per` by a transition that leaves a compartment which is in no such course."""
    courses = declaration.courses
    for key, rate in names.agent_rates.items():
        sources = [source for source, _ in declaration.ends(declaration.transitions[key])]
        for trait in rate.values("trait"):
            per = declaration.agents.traits[trait].per
            if per is not None and set(sources).isdisjoint(courses[per]):
                where = origins.where(["transitions", key, "agent_rate"])
                message = _MESSAGES["course"].format(trait=trait, per=per, source=sources[0])
                yield Mistake(("course", key, trait), f"{where}: {message}")


def looks_like_year(time: float, time_unit: str) -> bool:
    """Say whether a horizon is likely a calendar year. 2,000 is left alone, since a long run is often that round."""
    return _is_years(time_unit) and FIRST_YEAR < time < LAST_YEAR and time % 1 == 0 and time != 2_000


def _is_years(time_unit: str) -> bool:
    return time_unit.strip().lower() in ("year", "years", "yr", "y")


def calendar_year_as_horizon(opening: str, until: float) -> Mistake:
    """Describe the mistake of giving a calendar year as the horizon, in a message that starts with `opening`."""
    return Mistake(
        key=("until", f"{until:g}"),
        message=f"{opening}{until:g} looks like a calendar year, but t counts from 0, so the run lasts {until:,g} "
        f"years. Give the length of the run, as in until = 10 for {until - 10:g} to {until:g}.",
    )


def _unlike_ties(rates: Mapping[str, Expr]) -> Iterator[tuple[str, str]]:
    """Yield pairs of transitions that test the same limit, but treat a state right on that limit differently.

    `T <= beds` and `T > beds` put such a state with those below the limit. `T < beds` and `T >= beds` put it above.
    """
    # For each pair of a quantity and its limit, the first transition that tests it in this way.
    tie_is_below: dict[tuple[Expr, Expr], str] = {}
    tie_is_above: dict[tuple[Expr, Expr], str] = {}
    for key, rate in rates.items():
        if rate.operations.isdisjoint(COMPARISONS):
            continue
        for node in rate.walk():
            if node.op not in ("lt", "le", "gt", "ge") or ZERO in node.args or "count" not in node.leaves:
                continue
            quantity, limit = node.args
            is_below = node.op in ("le", "gt")
            if "count" not in quantity.leaves:  # it is written the other way round, as in beds >= T
                quantity, limit = limit, quantity
                is_below = not is_below
            first_to_test = tie_is_below if is_below else tie_is_above
            first_to_test.setdefault((quantity, limit), key)
    for sides, key in tie_is_below.items():
        if sides in tie_is_above and tie_is_above[sides] != key:
            yield key, tie_is_above[sides]


class _RateChecker:
    """Looks for the mistakes that show in a single rate."""

    def __init__(self, declaration: Declaration, constants: Mapping[str, float], until: float) -> None:
        self.until = until
        self.declaration = declaration
        self.constants = constants
        self.compartments = list(declaration.compartments)
        self.index = {key: index for index, key in enumerate(self.compartments)}
        self.largest_share = 1.0 if declaration.closed else _LARGEST_OPEN_SHARE

    def check_rate(self, rate: Expr, source: str | None) -> Iterator[_Finding]:
        """Check the factors of a transition's rate, and then the comparisons in it."""
        if not rate.args and source is not None:  # most rates of a large model are a bare number or name
            return
        if source is not None and _counts_twice(rate, count(self.index[source])):
            yield "source", {"source": source}
        if "grouped" in rate.leaves:
            rate = rate.replace(self._without_groups)
        terms = _terms(rate)
        if any(_power_of_n(term) < 0 and _is_proportional_to_a_share(term) for term in terms):
            yield "divided", {}
        if source is None and any(_power_of_n(term) > 0 for term in terms):
            yield "arrivals", {}
        if rate.operations.isdisjoint([*COMPARISONS, "neg"]):
            return
        for node in rate.walk():
            if node.op in COMPARISONS:
                left, right = node.args
                yield from self._check_comparison(node.op, left, right)
                yield from self._check_comparison(node.op, right, left)
            elif node.op == "add":
                yield from self._check_sum(node.args)

    def _without_groups(self, node: Expr) -> Expr | None:
        """Let a compartment stand for a part of it, and a parameter's first number for its values by group."""
        if node.op != "grouped":
            return None
        whole, _ = split_name(node.value)
        if whole in self.index:
            return Expr("div", count(self.index[whole]), POPULATION)
        numbers = parts_of(whole, self.constants)
        return name(numbers[0]) if numbers else None

    def _check_sum(self, terms: tuple[Expr, ...]) -> Iterator[_Finding]:
        """Check the two kinds of difference that compare things with no comparison: 1 - T / beds, and t - 2015."""
        subtracted = [term.args[0] for term in terms if term.op == "neg"]
        if len(terms) == 2 and terms[0] == ONE and subtracted:
            if subtracted[0].op == "div":
                quantity, limit = subtracted[0].args
                yield from self._check_comparison("lt", quantity, limit)
        elif TIME in terms:
            for moment in subtracted:
                yield from self._check_moment(moment)

    def _check_comparison(self, op: str, quantity: Expr, limit: Expr) -> Iterator[_Finding]:
        """Check a comparison of a quantity, such as the time or a compartment, with a limit."""
        tests_equality = op in ("eq", "ne")
        number = self._constant_value(limit)
        if quantity == TIME:
            yield from self._check_moment(limit)
            if tests_equality:
                yield "instant", {}
        # Equality with 0 is fine, since a compartment can stay empty.
        if tests_equality and _varies_smoothly_with_counts(quantity) and "count" not in limit.leaves and number != 0:
            yield "equal", {}
        if number is None:
            return
        if 0 < number < _HALF_A_PERSON and _is_share_times_n(quantity):
            yield "share", {"number": number}
        if self.largest_share < number < _NO_LIMIT and _is_sum_of_shares(quantity):
            shares = " + ".join(self.compartments[index] for index in quantity.values("count"))
            yield "count", {"shares": shares, "number": number}

    def _check_moment(self, moment: Expr) -> Iterator[_Finding]:
        """Check a time that t is set against. It is suspect if it could be a year, and the run never reaches it."""
        year = self._constant_value(moment)
        until = self.until
        if year is not None and _is_years(self.declaration.time_unit) and max(FIRST_YEAR, until) < year < LAST_YEAR:
            yield "year", {"year": year, "until": until}

    def _constant_value(self, expr: Expr) -> float | None:
        """Work out an expression, or return None if it depends on the time, the state or the population size."""
        if expr.leaves <= {"num", "name"} and "N" not in expr.values("name"):
            return float(evaluate(expr, name=self.constants))
        return None


def _parts(expr: Expr) -> tuple[Expr, ...]:
    """Return the arguments that an operation's value is made from. The condition of an `if` only chooses."""
    return expr.args[1:] if expr.op == "if" else expr.args


def _terms(rate: Expr) -> list[Expr]:
    """List the products that a rate adds up or chooses among."""
    if rate.op not in ("add", "neg", "if"):
        return [rate]
    return [term for part in _parts(rate) for term in _terms(part)]


def _counts_twice(rate: Expr, source: Expr) -> bool:
    """Say whether a rate is in proportion to the count of its source, or has a contact term that is."""
    if source.value not in rate.values("count"):
        return False
    for node in rate.walk():
        if node.op == "div" and source in node.args[1].walk():
            return False  # a ratio such as S / (S + A) is surely meant
    contact_terms = [term for term in _terms(rate) if len(term.values("count")) > 1]
    return any(_has_factor(part, source) for part in (rate, *contact_terms))


def _has_factor(rate: Expr, factor: Expr) -> bool:
    """Say whether every part of the rate that is not a plain 0 has this factor."""
    if rate.op in ("add", "neg", "if", "max"):
        parts = [part for part in _parts(rate) if part != ZERO]
        return bool(parts) and all(_has_factor(part, factor) for part in parts)
    if rate.op in ("mul", "div"):
        above, below = factors(rate)
        times_above = sum(_has_factor(part, factor) for part in above)
        return times_above > below.count(factor)
    return rate == factor


def _power_of_n(term: Expr) -> int:
    """Find the power of N that the author wrote in a product.

    Each compartment has become count / N. Counting a count as one power of N cancels the N that came with it.
    """

    def powers(side: list[Expr]) -> int:
        return sum(factor == POPULATION or factor.op == "count" for factor in side)

    above, below = factors(term)
    return powers(above) - powers(below)


def _is_proportional_to_a_share(term: Expr) -> bool:
    """Say whether a product is in proportion to a compartment, or to a sum of them."""
    above, below = factors(term)
    if any(factor.op == "count" for factor in below):
        return False
    for factor in above:
        if factor.op == "count" or (factor.op == "add" and all(map(_is_proportional_to_a_share, factor.args))):
            return True
    return False


def _varies_smoothly_with_counts(expr: Expr) -> bool:
    """Say whether an expression depends on the counts, with no step or plateau on which it could rest."""
    has_plateau = any(node.op in (*COMPARISONS, "floor", "min", "max") for node in expr.walk())
    return "count" in expr.leaves and not has_plateau


def _is_share_times_n(expr: Expr) -> bool:
    """Say whether the author wrote something like A * N, which has become count * N / N."""
    above, below = factors(expr)
    has_count = any(factor.op == "count" for factor in above)
    return below == [POPULATION] and len(above) == 2 and POPULATION in above and has_count


def _is_sum_of_shares(expr: Expr) -> bool:
    """Say whether the author wrote something like A, or A + R."""
    if expr.op == "add":
        return all(map(_is_sum_of_shares, expr.args))
    return expr.op == "div" and expr.args[0].op == "count" and expr.args[1] == POPULATION
