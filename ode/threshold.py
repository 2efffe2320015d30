"""R0 by the next-generation matrix (van den Driessche and Watmough 2002), as a number and a formula."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from ..core.base import BaseModel
from ..core.catalogue import ModelLike, as_model
from ..core.errors import ModelError
from ..core.evaluate import Floats
from ..core.network import Network
from ..core.selection import Compartments, joined, watched
from .field import Field
from .free import free_state

if TYPE_CHECKING:
    import pandas as pd


class R0(float):
    """The number, with how it came about.

    `shares` is the addiction-free state. `matrix[i, j]` is the new cases in compartment i that one case
    starting in j brings about, and `new_cases` names the transitions that count as new cases.
    """

    shares: dict[str, float]
    matrix: pd.DataFrame
    new_cases: tuple[str, ...]
    _derive: Callable[[], tuple[Any, dict[Any, Any]]]

    @classmethod
    def _of(cls, value: float, **parts: Any) -> Self:
        number = cls(value)
        vars(number).update(parts)
        return number

    @functools.cached_property
    def _derived(self) -> tuple[Any, dict[Any, Any]]:
        return self._derive()

    @property
    def expression(self) -> Any:
        """For SymPy, in the parameters and the free state's shares, such as `S_0`. None if there is no closed form."""
        return self._derived[0]

    @property
    def formula(self) -> str:
        """That expression as a model file would spell it."""
        if self.expression is None:
            return "the largest eigenvalue of the next-generation matrix, which has no short form"
        return _text(self.expression)

    @property
    def where(self) -> dict[str, str]:
        """Each share in the formula: a formula too if the free state is linear, and otherwise its number."""
        return {str(key): _text(value) for key, value in self._derived[1].items()}


def _text(expression: Any) -> str:
    if expression.is_Float:
        return f"{float(expression):.8g}"
    return (
        str(expression)
        .replace("Max(", "max(")
        .replace("**", "^")
        .replace("*", " * ")
        .replace("/", " / ")
        .replace("^", " ** ")
    )


def _derive(network: Network, watch: tuple[int, ...], state: Floats) -> tuple[Any, dict[Any, Any]]:
    from .thresholdform import derive

    return derive(network, watch, state)


def r0(model: ModelLike, *, compartments: Compartments = None, population: int | None = None) -> R0:
    """The new cases that one case brings about in a population with none.

    >>> number = r0(load("spar").with_parameters(gamma=0, beta_P=0))
    >>> round(number, 6), number.formula

    Cases are the people in `compartments`, by default the model's `affected`, and a new case is a move into
    them from outside. Rates that vary in time are held at the model's horizon.
    """
    import pandas as pd

    held: BaseModel = as_model(model).at_rest()
    network = held.network(population)
    watch = watched(held, network, compartments)
    names, rows = [network.species[index] for index in watch], list(watch)
    state = free_state(network, watch, held.until)
    changes = network.stoichiometry[rows]
    with np.errstate(all="ignore"):
        slopes = Field(network, 1.0).flux_jacobian(0, 0.0, state)[:, rows]
    new = changes.sum(axis=0) > 0
    births, moves = changes[:, new] @ slopes[new], -changes[:, ~new] @ slopes[~new]
    if not np.linalg.eigvals(moves).real.min() > 1e-13 * np.abs(moves).max():
        raise ModelError(
            f"{held.source}: some people in {joined(names)} never leave, so a case has no finite lifetime and R0 "
            "is not defined. Give them a way out, or choose other compartments."
        )
    matrix = np.linalg.solve(moves.T, births.T).T
    return R0._of(
        np.abs(np.linalg.eigvals(matrix)).max(),
        shares=dict(zip(network.species, (state / network.population).tolist(), strict=True)),
        matrix=pd.DataFrame(matrix, names, names),
        new_cases=tuple(
            r.name for r, own, row in zip(network.reactions, new, slopes, strict=True) if own and row.any()
        ),
        _derive=functools.partial(_derive, network, watch, state),
    )
