"""The errors that a user can fix, the package's warning, and helpers for writing their messages.

Every error here is an `OpioidsimError`, and its message names the cause and the fix. The command line prints that
message without a traceback. Any other exception is a fault in this package.
"""

import contextlib
import difflib
import functools
import warnings
from collections.abc import Iterable
from pathlib import Path

_LIBRARY_FOLDERS = ("core", "ode", "gillespie", "abm", "harness", "analysis")
_MAX_CHOICES_LISTED = 20
_MAX_NAME_COMPARED = 100  # characters; finding the nearest name is slow for a very long text


class OpioidsimError(ValueError):
    """The base class of every error that bad input causes. The message names the cause and the fix.

    Catch it to handle all of them at once. It is a kind of `ValueError`.

    Examples
    --------
    >>> import opioidsim as osim
    >>> try:
    ...     osim.simulate("spar", until=-1)
    ... except osim.OpioidsimError as error:
    ...     print(f"{type(error).__name__}: {error}")
    SettingsError: until must be a finite number above 0, not -1.
    """


class ModelError(OpioidsimError):
    """A model, or the file that it came from, is not valid.

    Examples
    --------
    >>> import opioidsim as osim
    >>> try:
    ...     osim.load("spar").with_parameters(zetta=0.5)
    ... except osim.ModelError as error:
    ...     print(error)
    spar.toml: unknown parameter 'zetta'. Did you mean 'zeta'?
    """


class RateError(ModelError):
    """A transition's rate is negative or not finite, at the start or during a run.

    Attributes
    ----------
    value : float
        The rate at fault, or NaN if it is not known.

    Examples
    --------
    This rate of entering treatment falls below zero after five years:

    >>> import opioidsim as osim
    >>> model = osim.load("spar").with_parameters(zeta="0.25 - 0.05 * t")
    >>> try:
    ...     osim.simulate(model, until=10)
    ... except osim.RateError as error:
    ...     print(error)
    spar.toml: transitions.treat: the rate of 'treat' is -6.25e-09 at t = 5. A rate must be finite and not negative:
    check its parameters, or bound it, as in max(0, ...).
    """

    value = float("nan")


class DataError(OpioidsimError):
    """A file or table of observations cannot be read, or does not suit the question.

    Examples
    --------
    >>> import opioidsim as osim
    >>> import pandas as pd
    >>> undated = pd.DataFrame({"deaths": [12, 15, 19]})
    >>> try:
    ...     osim.fit("spar", undated, observe={"deaths": "overdose"}, free=["zeta"])
    ... except osim.DataError as error:
    ...     print(error)
    The data have no times. Give a year, month or date column, or time, or start and end.
    """


class SettingsError(OpioidsimError):
    """An argument of a run or of an analysis is not valid.

    Examples
    --------
    >>> import opioidsim as osim
    >>> try:
    ...     osim.simulate("spar", "ssa", replicates=0)
    ... except osim.SettingsError as error:
    ...     print(error)
    replicates must be a whole number, 1 or more, not 0.
    """


class EngineError(OpioidsimError):
    """An engine that you wrote raised an exception, or returned something other than counts.

    The message says what is wrong, and its last lines quote the line of your code that is at fault.

    Examples
    --------
    >>> import opioidsim as osim
    >>> class Forgetful(osim.Engine):
    ...     def replicate(self, network, start, times, rng):
    ...         return start  # it should return a row for each time
    >>> try:
    ...     osim.simulate("spar", Forgetful(), seed=1)
    ... except osim.EngineError as error:
    ...     print(str(error).splitlines()[0])
    Forgetful.replicate returned an array of shape (4,). It must return an array of shape (101, 4): a row for each of
    `times`, and a column for each compartment.
    """


class LimitError(OpioidsimError):
    """The work that was asked for is beyond a limit on time or memory. The message says how to ask for less.

    Examples
    --------
    >>> import opioidsim as osim
    >>> try:
    ...     osim.simulate("spar", "ssa", population=100_000, max_events=1_000)
    ... except osim.LimitError as error:
    ...     print(error)
    This run is about 2.9e+05 events of work, past the limit of 1e+03. Use the tau engine, whose cost does not grow
    with the population; or ask for fewer replicates or a shorter run; or raise max_events (--max-events).
    """


class StorageError(SettingsError):
    """A stored run or sweep cannot be written or read.

    Examples
    --------
    >>> import opioidsim as osim
    >>> try:
    ...     osim.open_run("nowhere")
    ... except osim.StorageError as error:
    ...     print(error)
    nowhere: holds no opioidsim run, since there is no manifest.json. Check the path.
    """


class ClusterError(OpioidsimError):
    """A Dask cluster cannot be reached, or cannot do the work.

    Examples
    --------
    This address has "tpc" for "tcp":

    >>> import opioidsim as osim
    >>> try:
    ...     osim.simulate("spar", "ssa", cluster="tpc://127.0.0.1:8786")
    ... except osim.ClusterError as error:
    ...     print(error)
    Cannot use the cluster at 'tpc://127.0.0.1:8786': unknown address scheme 'tpc' (known schemes: ...).
    Give the address that `dask scheduler` prints, as in tcp://127.0.0.1:8786.
    """


class UnknownNameError(OpioidsimError, KeyError):
    """A result has no compartment, transition or person by that name. It is a `KeyError` too, as from a dict."""

    __str__ = ValueError.__str__  # KeyError would put the whole message in quotes


class OpioidsimWarning(UserWarning):
    """The work goes on, but something about its result may surprise you.

    To silence these warnings, call `warnings.simplefilter("ignore", osim.OpioidsimWarning)`.

    Examples
    --------
    Among 100 people, the share who start in treatment is less than one person:

    >>> import opioidsim as osim
    >>> import warnings
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always", osim.OpioidsimWarning)
    ...     run = osim.simulate("spar", "ssa", population=100, seed=1, workers=1)
    >>> print(caught[0].message)
    R starts with 0.03 of a person, which rounds to nobody. Use a population of at least 3,334, or give it a count.
    """


def warn(message: str) -> None:
    """Issue an `OpioidsimWarning` that points at the user's line, however deep in the package it arises."""
    import inspect

    package = Path(__file__).parents[1]
    # A cached property is called through functools and a decorated function through contextlib, so both count as ours.
    our_files = (*(str(package / folder) for folder in _LIBRARY_FOLDERS), functools.__file__, contextlib.__file__)
    level = 1
    frame = inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(our_files):
        level += 1
        frame = frame.f_back
    warnings.warn(message, OpioidsimWarning, stacklevel=level)


def shorten(text: object, width: int = 60) -> str:
    """Quote a user's value on one short line."""
    quoted = repr(text)
    return quoted if len(quoted) <= width else quoted[: width - 3] + "..."


def suggest(name: str, known: Iterable[str]) -> str:
    """Write a sentence that offers the nearest known name, or else lists the choices."""
    names = list(known)
    if not names:
        return "None is defined."
    # Of names that differ only in case, the first is offered.
    by_lower_case = {candidate.lower(): candidate for candidate in reversed(names)}
    nearest = difflib.get_close_matches(str(name).lower()[:_MAX_NAME_COMPARED], by_lower_case, n=1)
    if nearest:
        return f"Did you mean {by_lower_case[nearest[0]]!r}?"
    ending = ", ..." if len(names) > _MAX_CHOICES_LISTED else "."
    return f"Choose from: {', '.join(names[:_MAX_CHOICES_LISTED])}{ending}"
