"""Record the revision of each engine's method.

A seed gives the same numbers only for as long as the engine's method stays the same. A manifest therefore names the
revision that made it. If repeating the run gives other numbers, the user can then be told why. Raise an engine's
number here whenever a change alters its seeded results, and say in `_CHANGES` what changed and for which models.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

from opioidsim.core.model.base import AbstractModel
from opioidsim.core.model.compartmental import Model
from opioidsim.core.rates.graph import MOST_COMPILED_TRANSITIONS, is_large
from opioidsim.core.rates.thresholds import has_switches

METHODS = {
    "ode": "LSODA or Dormand-Prince, 2",
    "ssa": "direct method, or rejection-based for large models, 3",
    "tau": "weak trapezoidal leaps, from tables for large models, 3",
    "agents": "Sellke thresholds in a bucket queue, 3",
}


class _Change(NamedTuple):
    """What an engine does from a revision on, and a test for the models whose seeded numbers that may change."""

    engine: str
    revision: int
    affects: Callable[[AbstractModel], bool]
    now_does: str


def _has_thresholds(model: AbstractModel) -> bool:
    network = model.network()
    return bool(network.events) or has_switches(network)


def _is_large(model: AbstractModel) -> bool:
    return is_large(len(model.network().reactions))


def _has_contacts(model: AbstractModel) -> bool:
    return isinstance(model, Model) and model.agents.network is not None


def _has_agent_rates(model: AbstractModel) -> bool:
    return isinstance(model, Model) and bool(model.names.agent_rates)


_EXACT_TIES = "takes the two sides of a condition as equal if only rounding parts them, and times events as SBML does"
_LARGE_MODELS = f"a model of more than {MOST_COMPILED_TRANSITIONS} transitions"
_CHANGES = (
    _Change("ode", 2, lambda model: True, "follows thresholds, very small counts and negative amounts"),
    _Change("ssa", 2, _has_thresholds, _EXACT_TIES),
    _Change("tau", 2, _has_thresholds, "never leaps over a threshold"),
    _Change("ssa", 3, _is_large, f"samples {_LARGE_MODELS} by rejection against bounds on its rates"),
    _Change("tau", 3, _is_large, f"plans leaps and takes exact steps in another way for {_LARGE_MODELS}"),
    _Change("agents", 2, _has_thresholds, _EXACT_TIES),
    _Change("agents", 3, _has_contacts, "thins a hazard on a network against a bound for a range of contacts"),
    _Change("agents", 3, _has_agent_rates, "bounds a personal hazard only if it varies, and only until the stay ends"),
)
# The names of earlier revisions, each with its number.
_EARLIER_METHODS = {"Sellke thresholds, 2": 2, "direct method, 2": 2, "weak trapezoidal leaps, 2": 2}


def method_of(engine: str) -> str:
    """Return the present revision of an engine's method. An engine that was never revised needs no line above."""
    return METHODS.get(engine, f"{engine}, 1")


def changed_methods(manifest: Mapping[str, Any], engines: Iterable[str], models: Iterable[AbstractModel]) -> str:
    """Say how the engines have changed since a manifest was written, where that bears on these models.

    The text is empty if they have not.
    """
    recorded, models = manifest.get("methods"), list(models)
    changes = []
    for engine in engines:
        if not isinstance(recorded, dict):  # manifests of the first revision did not name it
            changes += _changes_since(engine, 1, models)
            continue
        present = method_of(engine)
        method = str(recorded.get(engine, present))
        if method in _EARLIER_METHODS:
            changes += _changes_since(engine, _EARLIER_METHODS[method], models)
        elif method != present:
            changes.append(f"the method of {engine} is now {present!r}, not {method[:60]!r}")
    return ", ".join(changes)


def _changes_since(engine: str, revision: int, models: list[AbstractModel]) -> list[str]:
    later = [change for change in _CHANGES if change.engine == engine and change.revision > revision]
    return [f"{engine} now {change.now_does}" for change in later if any(map(change.affects, models))]
