"""The log of events: all that the agents engine records about the people of one replicate.

A log says where everyone began, and then who made which transition when. It may follow everyone, or only a random
sample of people, for a population whose whole log would not fit in memory. `histories` makes tables from it.
"""

from dataclasses import dataclass

import numpy as np

from opioidsim.core.typing import Floats, Ints


@dataclass(frozen=True)
class SampledPeople:
    """The people whom a log follows, if it follows only a random sample of everyone who has lived.

    `person` has their numbers, in increasing order, and `entered` the times at which they joined the population.
    `newcomer` has an entry for each event of the log: the number of the person whom it brought in, who need not be in
    the sample, or -1. `starters` people were there at time 0, and `everyone` counts them and all the newcomers.
    """

    person: Ints
    entered: Floats
    newcomer: Ints
    starters: int
    everyone: int


@dataclass(frozen=True)
class Resumed:
    """What a log holds besides events if its run resumed another, so that it can be resumed in turn.

    The first so many `events` were made by earlier runs, perhaps with other rates. So for each `person` who was in a
    shaped stay when they ended, at `time`, `exposure` has the integrated hazard of that stay until then. A random
    contact network was drawn by the first of those runs, from `network_seed`.
    """

    time: float
    events: int
    person: Ints
    exposure: Floats
    network_seed: int


@dataclass(frozen=True)
class Log:
    """The record of one replicate.

    People are numbered from 0, and newcomers get the next numbers as they arrive. `start` has the compartment of each
    person who was there at time 0. `time`, `person` and `transition` have an entry for each event. `traits` has a row
    for each person, and a column for each lifelong trait. Compartments and transitions are given by their index in
    the model's network, so with groups each stands for one group's part. The log `began` at time 0, unless its run
    resumed one that had only counts.

    `course_traits` has a column for each trait that is drawn per course, and is None if there are none. It has a row
    for each entry of `start`, and then one for each event. A row holds the values of whoever begins a stay there, with
    NaN outside a course.

    With a `sample`, the events are those of its people alone. `start` and `traits` then have a row for each of them,
    and `start` has the compartment in which they began, whenever that was.
    """

    start: np.ndarray
    time: Floats
    person: Ints
    transition: Ints
    traits: Floats
    course_traits: Floats | None = None
    sample: SampledPeople | None = None
    began: float = 0.0
    resumed: Resumed | None = None
