"""The inputs of a model that an analysis varies: parameters, and starting shares under names such as `initial_A`.

Sweeps, fits and sensitivity analyses run one model at many points, where a point is one value for each input. To make
a model for each point would be slow. So `Inputs` builds the network once, and then works out only what differs, its
constants and its start, for all the points at once.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from opioidsim.core.errors import SettingsError, UnknownNameError, shorten, suggest
from opioidsim.core.lowering.parts import by_whole, parts_of, split_name
from opioidsim.core.typing import Floats

from .base import AbstractModel

INITIAL = "initial_"  # before a compartment's name, this makes the name of its starting share


def all_inputs(model: AbstractModel, population: int | None = None) -> dict[str, float]:
    """Give the value of each parameter that is a number, and then of each starting share that can be varied."""
    network = model.network(population)
    # A starting share is a share of its own stratum. A stratum with nobody in it has no shares to speak of.
    sizes = np.resize(model.stratum_sizes(network.population), len(network.species))
    shares = dict(zip(network.species, (network.initial / np.where(sizes > 0, sizes, 1)).tolist(), strict=True))
    return {**model.constants, **{INITIAL + key: shares[key] for key in model.settable_starts}}


def span_of(model: AbstractModel, name: str, span: Any) -> tuple[float, float]:
    """Check the `span` that a caller gave for an input. If that is None, use the range that the model declares."""
    ranges = model.ranges
    declared = [ranges[part] for part in parts_of(name, ranges) or parts_of(split_name(name)[0], ranges)]
    if span is None and not declared:
        raise SettingsError(f"{name} has no range in the model. Give it one, as in {name}=(0.1, 2), or {name}=0.1:2.")
    try:
        low, high = map(float, declared[0] if span is None else span)
    except (TypeError, ValueError):
        low = high = np.nan
    if not -np.inf < low < high < np.inf:
        raise SettingsError(f"The range of {name} must be two finite numbers, the lower first, not {shorten(span)}.")
    return low, high


class Inputs:
    """Some inputs of a model, chosen by name. A compartment's name stands for its starting share, as `initial_A` does.

    `names` has the inputs in order, with every share spelt in the long way. `model` and `network` are those to run.
    A chosen parameter that was a formula becomes a number in them, and the formulas that use it follow that number.
    With groups, "gamma" is one number for all of them, and "gamma[young]" is that of one group.
    """

    def __init__(self, model: AbstractModel, names: Iterable[Any], population: int | None = None) -> None:
        self.names: list[str] = []
        self._starts: dict[str, str] = {}  # the compartment of each input that is a starting share
        settable = model.settable_starts
        for given in names:
            name = self._name_of(given, model, settable)
            if name in self.names:
                raise SettingsError(f"{name} is given twice. Keep one.")
            self.names.append(name)
        parameters = [key for key in self.names if key not in self._starts]
        # To set "gamma" anew undoes its values by group, so any of those that are inputs must be set anew with it.
        redeclared = {split_name(key)[0] for key in parameters if key not in model.constants}
        to_numbers = [key for key in parameters if split_name(key)[0] in redeclared]
        # Any number will do for these, since every point replaces it.
        self.model = model.with_parameters(dict.fromkeys(to_numbers, 1.0)) if to_numbers else model
        if model.has_parts and len(self._starts) > 1:
            model.with_initial(dict.fromkeys(self._starts.values(), 0.0))  # this refuses groups that overlap
        self.network = self.model.network(population)

    def _name_of(self, given: Any, model: AbstractModel, settable: list[str]) -> str:
        """Find the input that a caller's name stands for, and note it if it is a starting share."""
        if given in model.parameters or split_name(str(given))[0] in model.parameters:
            return given
        species = model.network().species if model.has_parts else model.labels
        for compartment in (given, str(given).removeprefix(INITIAL)):
            parts = parts_of(compartment, species)
            if parts and set(parts) <= set(settable):
                self._starts[INITIAL + compartment] = compartment
                return INITIAL + compartment
            if parts:
                raise SettingsError(f"The start of {given} follows from the others. Vary those instead.")
        starts = [spelling for key in by_whole(settable) for spelling in (INITIAL + key, key)]
        hint = suggest(given, [*model.parameters, *starts, *(settable if model.has_parts else [])])
        raise UnknownNameError(f"{model.source}: unknown parameter {shorten(given)}. {hint}")

    def _split(self, values: Iterable[Any]) -> tuple[dict[str, Any], dict[str, Any]]:
        """Sort one value for each input into the parameters, by name, and the starting shares, by compartment."""
        parameters, shares = {}, {}
        for name, value in zip(self.names, values, strict=True):
            if name in self._starts:
                shares[self._starts[name]] = value
            else:
                parameters[name] = value
        return parameters, shares

    def unchecked_at(self, columns: Floats) -> tuple[Mapping[str, Any], Floats]:
        """Work out the network's `values` and `initial` at many points.

        `columns` has shape (input, point). Each value that varies becomes an array over the points, and the starting
        counts have shape (compartment, point).
        """
        parameters, shares = self._split(columns)
        return self.model.varied(self.network, parameters, shares, points=columns.shape[1])

    def at(self, columns: Floats) -> tuple[Mapping[str, Any], Floats]:
        """Do as `unchecked_at`, but make the whole start NaN at a point where a count is negative or not finite."""
        values, initial = self.unchecked_at(columns)
        impossible = ~np.isfinite(initial).all(axis=0) | (initial[self.network.counted] < 0).any(axis=0)
        initial[:, impossible] = np.nan
        return values, initial

    def model_at(self, point: Floats) -> AbstractModel:
        """Make the model for one point."""
        parameters, shares = self._split(point.tolist())
        model = self.model.with_parameters(parameters) if parameters else self.model
        return model.with_initial(shares) if shares else model
