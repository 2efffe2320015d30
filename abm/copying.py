"""Help `copy.deepcopy` and `pickle` with the parts of a community that they would get wrong.

The arrays, the generators and the agents are ordinary data. The trouble is with functions: scheduled events, observers
and the reporters of a `DataCollector`. `portable_functions.py` makes each act on the copy. Mesa refers to scheduled
functions weakly, and whoever kept the original alive knows nothing of its copy, so the new community holds on to it.
"""

from __future__ import annotations

import copy
import functools
import types
import weakref
from collections import defaultdict
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import mesa

from opioidsim.core.errors import SettingsError
from opioidsim.core.store.manifest import versions

from .portable_functions import belongs_to, portable

if TYPE_CHECKING:
    from .community import Community

_HAS_OBSERVERS = hasattr(mesa.Model, "observe")


@functools.cache
def made_with() -> str:
    """Name the versions that decide the layout of a pickle."""
    return f"opioidsim {versions().get('opioidsim', 'from source')} and Mesa {mesa.__version__}"


def blank(community_class: type[Community], pickled_with: str) -> Community:
    """Start a copy. A pickle calls this first, since the inner layout of both packages changes between versions."""
    if pickled_with != made_with():
        raise SettingsError(
            f"This community was pickled with {pickled_with}, and cannot go on with {made_with()}. "
            "Open it with those versions, or run it again from its seed."
        )
    return community_class.__new__(community_class)


def state_of(community: Community) -> dict[str, Any]:
    """Return what a copy needs, for `restore`."""
    state = vars(community) | {"_histories": None, "_held_functions": _scheduled_functions(community)}
    for name, value in state.items():
        if isinstance(value, mesa.DataCollector):
            state[name] = _portable_collector(value, community)
    if _HAS_OBSERVERS:
        state["subscribers"] = {signal: [weak() for weak in weaks] for signal, weaks in community.subscribers.items()}
    if community._registry.space is not None:
        for cell in community._registry.space:
            # Older Mesa caches this on the cell, and a copy would follow it from cell to cell until the stack is full.
            getattr(cell, "__dict__", {}).pop("neighborhood", None)
    return state


def restore(community: Community, state: dict[str, Any]) -> None:
    """Fill a blank community from a copy of the result of `state_of`."""
    community.__dict__.update(state)
    community._held_functions = []
    for holder, attribute, function, is_weak in state["_held_functions"]:
        setattr(holder, attribute, _weak(function) if is_weak else function)
        community._held_functions.append(function)
    if _HAS_OBSERVERS:
        community.subscribers = defaultdict(list)
        for signal, observers in state["subscribers"].items():
            community.subscribers[signal] = [_weak(observer) for observer in observers if observer is not None]


def _weak(function: Callable[..., Any]) -> weakref.ref:
    return weakref.WeakMethod(function) if isinstance(function, types.MethodType) else weakref.ref(function)


def _scheduled_functions(community: Community) -> list[tuple[Any, str, Any, bool]]:
    """List where Mesa keeps each scheduled function that the copy will have to keep alive."""
    if not hasattr(community, "_event_list"):
        return []
    places = [(event, "fn") for event in community._event_list._events]
    places += [(recurring, "function") for recurring in community._event_generators]
    found = []
    for holder, attribute in places:
        reference = getattr(holder, attribute)
        is_weak = isinstance(reference, weakref.ref)
        function = reference() if is_weak else reference
        # An agent's events must still lapse when the agent has gone.
        if function is not None and not belongs_to(community, function):
            found.append((holder, attribute, portable(function, community), is_weak))
    return found


def _portable_collector(collector: mesa.DataCollector, community: Community) -> mesa.DataCollector:
    """Return a stand-in for a collector, which has the same data."""

    def all_portable(reporters: dict[str, Any]) -> dict[str, Any]:
        return {name: portable(reporter, community) for name, reporter in reporters.items()}

    stand_in = copy.copy(collector)
    stand_in.model_reporters = all_portable(collector.model_reporters)
    stand_in.agent_reporters = all_portable(collector.agent_reporters)
    by_type = collector.agenttype_reporters
    stand_in.agenttype_reporters = {kind: all_portable(reporters) for kind, reporters in by_type.items()}
    return stand_in
