"""Elasticities: by how many percent an output changes when an input changes by one percent.

The elasticity of an output y to an input p is (p / y) dy/dp. It has no unit, so inputs of all kinds can be compared.
This module makes the table, for the inputs of `elasticity_inputs.py`. The derivatives come from
`sensitivity_equations.py`, in two independent ways, so that each checks the other.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from opioidsim.core.errors import LimitError, ModelError, SettingsError, warn
from opioidsim.core.model.base import AbstractModel
from opioidsim.core.model.catalogue import ModelLike, as_model
from opioidsim.core.model.reaction_network import ReactionNetwork
from opioidsim.core.model.selection import Terms, read_terms
from opioidsim.core.typing import Floats
from opioidsim.core.validate import choice, output_times

from .elasticity_inputs import input_directions, with_factors
from .integrate import integrate
from .jump_slopes import refuse_lasting_interventions
from .sensitivity_equations import Directions, Tangents, at_rest
from .steady_states.long_run import Rest, stable_rest
from .vector_field import MOST_SMALL_REACTIONS, MOST_SMALL_SPECIES, is_large

MAX_TIMES = 2_000
_AGREEMENT = 1e-5  # how far the two methods may differ without a warning
_ROUNDING = 1e-11  # a smaller elasticity is shown as 0


class _Derivatives(NamedTuple):
    """An output's `values` at some `times`, and its derivatives by time and input.

    `slopes` is by the method that was asked for. `adjoint` is the check on them, and its last row is the last time.
    """

    times: Floats
    values: Floats
    slopes: Floats
    adjoint: Floats


def _resting(model: AbstractModel, network: ReactionNetwork) -> Rest:
    """Return the stable equilibrium that the start reaches, unless it lies on a switch."""
    otherwise = "Give a time, as in at=10 (--until 10)."
    refuse_lasting_interventions(model, network, otherwise)
    rest = stable_rest(model, network, otherwise)
    touched = rest.regime.touched(0.0, rest.state)
    if touched:
        raise ModelError(
            f"{model.source}: its equilibrium lies on the switch of {rest.regime.switching.describe(touched[0])}, "
            "which elasticities cannot follow. Smooth that rate, or use sobol or prcc."
        )
    return rest


def _check_size(network: ReactionNetwork) -> None:
    """Refuse a large model. The equations here use dense matrices, and a formula for each of their entries."""
    has_too_many = len(network.species) > MOST_SMALL_SPECIES or len(network.reactions) > MOST_SMALL_REACTIONS
    if has_too_many or (network.strata > 1 and is_large(network)):
        raise LimitError(
            f"{network.source}: is too large for elasticities, which take up to {MOST_SMALL_SPECIES:,} compartments "
            f"and {MOST_SMALL_REACTIONS:,} transitions, counting each group, and fewer if all the groups mix. "
            "Use sobol or prcc, or fewer groups."
        )


def elasticities(
    model: ModelLike,
    output: str | Sequence[str],
    *,
    at: ArrayLike | None = None,
    method: str = "both",
    population: int | None = None,
    groups: bool = False,
) -> Any:
    """Work out by how many percent an output of the ODE changes when each input changes by one percent.

    The inputs are the parameters and the starting shares. A formula or a table is scaled as a whole. The result is
    local: it holds for small changes about the model's values. For whole ranges, use `sobol` or `prcc`.

    Parameters
    ----------
    model : Model, ReactionModel, str or path
        A model, the name of a built-in one, or a model file.
    output : str or sequence of str
        A compartment, a transition (for its events so far), one of the model's outputs, or a sum of them, as in
        `"A + R"` or `["A", "R"]`.
    at : float or array_like, optional
        A time, or up to 2,000 increasing times, in the model's unit or as years if it has an origin. By default, and
        with `"equilibrium"`, the output is taken at the stable equilibrium that the start reaches.
    method : {"both", "forward", "adjoint"}, default "both"
        How the derivatives are found. `"forward"` solves the sensitivity equations along with the path, and
        `"adjoint"` solves one system backward in time. `"both"` gives the forward result, checks it against the
        adjoint at the last time, and warns if they differ.
    population : int, optional
        The population N, by default the model's.
    groups : bool, default False
        Whether each group's part of an input, such as `gamma[young]`, is changed by itself. By default they change
        together, and the elasticity is the sum of theirs.

    Returns
    -------
    pandas.Series or pandas.DataFrame
        A Series with an elasticity for each input. A list of times gives a frame with a row for each time and a column
        for each input. With `method="both"`, `attrs["gap"]` is the largest difference between the two methods.

    Raises
    ------
    SettingsError
        If the output is unknown, is zero at the last time, or counts events at equilibrium, or if there is no input.
    ModelError
        If the model has SBML events, if a rate jumps where the path crosses a threshold, or if an equilibrium is asked
        for and the start reaches no stable one.
    LimitError
        If the model is large, if there are too many times, or if the sensitivities change too fast to follow.

    Examples
    --------
    One percent more prescribing (`alpha`) gives this many percent more people with an addiction after ten years:

    >>> import opioidsim as osim
    >>> found = osim.elasticities("spar", "A", at=10)
    >>> round(float(found["alpha"]), 3)
    0.422
    >>> found.attrs["gap"] < 1e-6
    True
    """
    import pandas as pd

    method = choice("method", method, ("both", "forward", "adjoint"))
    resting = at is None or (isinstance(at, str | float) and at in ("equilibrium", np.inf))
    given = as_model(model).at_rest() if resting else as_model(model)
    _check_size(given.network(population))
    scaled = with_factors(given)
    network = scaled.model.network(population)
    inputs, directions = input_directions(scaled, network, groups=groups)
    if not inputs:
        raise SettingsError(f"{given.source}: has no parameters, and no start that can be varied. Name some numbers.")
    if network.events:
        raise ModelError(f"{given.source}: has events, which elasticities cannot follow. Use sobol or prcc.")
    terms = read_terms(network, output)
    label = terms.label

    if resting:
        if terms.outputs.any():
            raise SettingsError(f"{label} adds up over time, so it has no equilibrium. Give a time, as in at=10.")
        if terms.transitions.any():
            raise SettingsError(f"{label} counts events, which have no equilibrium. Give a time, as in at=10.")
        varying = with_factors(as_model(model)).model  # up to the horizon, the path follows the rates as they vary
        found = _at_equilibrium(_resting(varying, network), terms.compartments, directions, method)
    else:
        times = output_times("at", given.model_times(at))
        given.check_horizon(times[-1])
        if len(times) > MAX_TIMES:
            raise LimitError(f"Elasticities take up to {MAX_TIMES:,} times, not {len(times):,}. Ask for fewer.")
        found = _at_times(network, times, terms, directions, method)
    if not found.values[-1]:
        when = "at equilibrium" if resting else f"at t = {found.times[-1]:g}"
        raise SettingsError(f"{label} is 0 {when}, so it has no relative change. Choose another output or time.")

    with np.errstate(all="ignore"):
        table = np.where(found.values[:, None] != 0, found.slopes / found.values[:, None], np.nan)
    frame = pd.DataFrame(
        np.where(np.abs(table) < _ROUNDING, 0.0, table),
        index=pd.Index(found.times, name="time"),
        columns=pd.Index(inputs, name="parameter"),
    )
    several_times = not resting and np.asarray(at).ndim > 0
    result = frame if several_times else frame.iloc[0].rename(label)
    if method == "both":
        result.attrs["gap"] = _compare_methods(table[-1], found.adjoint[-1] / found.values[-1])
    return result


def _at_equilibrium(rest: Rest, on_species: Floats, directions: Directions, method: str) -> _Derivatives:
    """Differentiate a weighted sum of the counts at an equilibrium."""
    forward = at_rest(rest.network, rest.state, on_species, directions, adjoint=False)[None]
    adjoint = at_rest(rest.network, rest.state, on_species, directions, adjoint=True)[None]
    values = np.array([on_species @ rest.state])
    return _Derivatives(np.array([np.inf]), values, adjoint if method == "adjoint" else forward, adjoint)


def _at_times(
    network: ReactionNetwork, times: Floats, terms: Terms, directions: Directions, method: str
) -> _Derivatives:
    """Differentiate a weighted sum of the counts, the flows and the outputs at some times."""
    paths = integrate(network, times)
    values = terms.compartments @ paths.counts[:, 0] + terms.transitions @ paths.flows[:, 0]
    if paths.outputs is not None:
        values += terms.outputs @ paths.outputs[:, 0]
    tangents = Tangents(network, terms, directions, times[-1] or 1.0)
    if method == "adjoint":
        adjoint = np.array([tangents.adjoint(time, value) for time, value in zip(times, values, strict=True)])
        return _Derivatives(times, values, adjoint, adjoint)
    # The adjoint needs a solution for each time, so the check is made at the last one only.
    check = tangents.adjoint(times[-1], values[-1])[None] if method == "both" else np.empty(0)
    return _Derivatives(times, values, tangents.forward(times), check)


def _compare_methods(forward: Floats, adjoint: Floats) -> float:
    """Return the largest gap between the two sets of elasticities, with a warning if it is too large."""
    gaps = np.abs(adjoint - forward)
    gap = float(np.max(gaps, where=~np.isnan(gaps), initial=0.0))
    if gap > _AGREEMENT * max(1.0, np.nanmax(np.abs(forward))):
        warn(f"The forward and adjoint elasticities differ by up to {gap:.2g}, so trust them no further.")
    return gap
