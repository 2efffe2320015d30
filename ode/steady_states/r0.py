"""The basic reproduction number R0, by the next-generation matrix (van den Driessche and Watmough 2002).

Near the addiction-free state (see `disease_free.py`), the numbers of cases x follow linear equations:

    dx/dt = (F - V) x.

F holds the rates at which cases make new cases. V holds the rates at which they leave, or pass from one stage to
another. Entry [i, j] of the inverse of V is the time that a case who starts in stage j spends in stage i. So
K = F V^-1 counts the new cases that one case brings about in a lifetime, and R0 is the spectral radius of K.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from opioidsim.core.errors import ModelError, warn
from opioidsim.core.lowering.wholes import briefly
from opioidsim.core.model.catalogue import ModelLike, as_model
from opioidsim.core.model.reaction_network import ReactionNetwork
from opioidsim.core.model.selection import Compartments, watched
from opioidsim.core.typing import Floats
from opioidsim.core.validate import joined

from .averaged_rates import averaged
from .disease_free import check_additive, slopes_per_case, with_stages
from .groups import names_of, shares_of
from .held import hold
from .lost_contacts import lost_contacts

if TYPE_CHECKING:
    import pandas as pd


class R0(float):
    """The basic reproduction number, as `r0` returns it: a `float` that also says how it came about.

    Parameters
    ----------
    x : float, default 0
        The value, as for `float`. Only an `R0` made by `r0` has the attributes below.

    Attributes
    ----------
    shares : dict of str to float
        The addiction-free state, as shares of the population. With groups, "S" gives the total of the parts.
    matrix : pandas.DataFrame
        The next-generation matrix. Row i and column j hold the new cases in compartment i that one case who starts in
        compartment j brings about. With groups, there is a row and a column for each part, such as "A[young]".
    new_cases : tuple of str
        The transitions that count as new cases.
    stages : tuple of str
        Further compartments whose people count as cases, since they lie on the way from one case to the next.
    note : str
        What became of any interventions, and which contacts are lost if a group has drained away.

    Examples
    --------
    >>> import opioidsim as osim
    >>> number = osim.r0("spar-illicit")
    >>> round(number, 3), number.new_cases
    (2.492, ('black_market',))
    >>> round(number.shares["S"], 4)
    0.9525
    """

    shares: dict[str, float]
    matrix: pd.DataFrame
    new_cases: tuple[str, ...]
    stages: tuple[str, ...] = ()
    note: str = ""
    _derive: Callable[[float], tuple[Any, dict[Any, Any]]]

    @classmethod
    def _of(cls, value: float, **parts: Any) -> Self:
        number = cls(value)
        vars(number).update(parts)
        return number

    @functools.cached_property
    def _derived(self) -> tuple[Any, dict[Any, Any]]:
        return self._derive(float(self))

    @property
    def expression(self) -> Any:
        """The formula for SymPy, in the parameters and in shares such as `S_0`. None if there is no closed form."""
        return self._derived[0]

    @property
    def formula(self) -> str:
        """The formula as text, spelled as in a model file. If there is none, the text says so."""
        if self.expression is None:
            return "the largest eigenvalue of the next-generation matrix, which has no short form"
        return _text(self.expression)

    @property
    def where(self) -> dict[str, str]:
        """What each share in the formula stands for: a formula if the free state has one, and otherwise its number."""
        return {str(key): _text(value) for key, value in self._derived[1].items()}


def _text(expression: Any) -> str:
    """Spell a SymPy expression as a model file would."""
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


def _derive(
    network: ReactionNetwork | None, watch: tuple[int, ...], state: Floats, number: float
) -> tuple[Any, dict[Any, Any]]:
    """Work out the formula when it is first asked for, since SymPy is slow.

    `network` is None if a threshold's average stands in the rates as a bare number, and there is then no formula.
    """
    from .r0_formula import derive

    return (None, {}) if network is None else derive(network, watch, state, number)


def r0(model: ModelLike, *, compartments: Compartments = None, population: int | None = None) -> R0:
    """Work out the basic reproduction number: the new cases that one case brings about in a population with none.

    Above 1, a few cases multiply, and below 1 they die out. It is the spectral radius of the next-generation matrix
    (van den Driessche and Watmough 2002). Cases are the people in `compartments`, and a new case is a transition into
    them from outside. Any stage on the way from one case to the next, such as a latent one, is found and counted among
    them. Rates that vary in time are held at the model's horizon.

    With groups, the matrix runs across them all. A case who changes group is no new case, and a group that stays empty
    is left out. So are interventions, unless they change a total that the transitions conserve. If a group
    that others have contacts with drains away, a warning and the `note` say so, since the ODE's path then differs.

    Parameters
    ----------
    model : Model, ReactionModel, str or path
        A model, the name of a built-in one, or a model file.
    compartments : str or sequence of str, optional
        The compartments whose people are cases. By default they are the model's `affected`.
    population : int, optional
        The population N, by default the model's. It matters only if a rate uses N, or if starting counts fix a
        conserved total.

    Returns
    -------
    R0
        A `float` that also has the formula, the next-generation matrix and the addiction-free state.

    Raises
    ------
    ModelError
        If R0 is not defined: cases arise even when there are none, some cases never leave, the others never come to
        rest, or a flow is not in proportion to the cases when they are few.
    LimitError
        If the model has more than 600 compartments, counting each group's.
    SettingsError
        If a compartment is unknown, or none is named here or in the model.

    Examples
    --------
    In "spar", prescriptions lead to addiction even when nobody has one. R0 exists once those routes are closed:

    >>> import opioidsim as osim
    >>> number = osim.r0(osim.load("spar").with_parameters(gamma=0, beta_P=0))
    >>> round(number, 4)
    0.0234
    >>> print(number.formula)
    S_0 * beta_A * (P_0 * nu_1 + delta + mu + sigma) /
    (P_0 * mu_star * nu_1 + delta * mu_star + delta * zeta + mu * mu_star + mu * zeta + mu_star * sigma)
    """
    import pandas as pd

    held, network, note = hold(as_model(model), population=population)
    named = watched(held, network, compartments)
    watch, state = with_stages(network, named, held.until)
    if not watch:
        raise ModelError(
            f"{held.source}: in the long run nobody is in the groups of {joined(names_of(network, named))}, so R0 is "
            "not defined. Let people arrive or be replaced there, or choose other compartments."
        )
    felt = averaged(network, state)  # with the rates that a case meets where others keep a ward full
    names = [network.species[index] for index in watch]
    slopes = slopes_per_case(felt, watch, state)
    check_additive(felt, watch, state)

    changes = network.stoichiometry[list(watch)]
    makes_cases = changes.sum(axis=0) > 0
    births = changes[:, makes_cases] @ slopes[makes_cases]  # F
    transfers = -changes[:, ~makes_cases] @ slopes[~makes_cases]  # V
    if not _everyone_leaves(transfers):
        raise ModelError(
            f"{held.source}: some people in {joined(names_of(network, watch))} never leave, so a case has no finite "
            "lifetime and R0 is not defined. Give them a way out, or choose other compartments."
        )
    matrix = np.linalg.solve(transfers.T, births.T).T  # F times the inverse of V
    number = float(np.abs(np.linalg.eigvals(matrix)).max())
    reactions = [reaction.name for reaction in network.reactions]
    new_cases = [reactions[j] for j in np.flatnonzero(makes_cases & slopes.any(axis=1))]
    drained = lost_contacts(held, network, state)
    if drained:
        warn(drained)
    return R0._of(
        number,
        stages=tuple(names_of(network, [index for index in watch if index not in named])),
        shares=shares_of(network, state),
        matrix=pd.DataFrame(matrix, names, names),
        new_cases=tuple(briefly(new_cases, reactions) if held.has_parts else new_cases),
        note=f"{note} {drained}".strip(),
        _derive=functools.partial(_derive, network if felt is network else None, watch, state),
    )


def _everyone_leaves(transfers: Floats) -> bool:
    """Say whether every case ends at last, which is so if all the eigenvalues of V have positive real parts."""
    exits = np.diag(transfers)  # dividing by these keeps a slow stage from being lost beside a fast one
    return bool((exits > 0).all() and np.linalg.eigvals(transfers / exits).real.min() > 1e-13)
