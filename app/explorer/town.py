"""The live town of the people view: one `Community`, stepped forward a little at a time.

The page draws a dot for each row of the community's table of people. A dot keeps its position, and when its person dies
or leaves, a newcomer may take it over. So the number of a dot is not the number of a person. `town.vue` does the
drawing, from one `layout` and then a `frame` for each step.
"""

import threading
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd

from opioidsim.abm.community import Community
from opioidsim.app.plots.style import time_units
from opioidsim.core.errors import LimitError
from opioidsim.core.results.histories import ONGOING

from .form import View, legend

STEPS = 200  # from the start to the horizon
_MOST_DOTS = 4_000
_MOST_EDGES = 4_000
_MOST_STAYS = 400
_NONE = -1  # what the page is sent for an empty dot's compartment, or for no dot at all


def _without_nan(values: np.ndarray) -> list[float | None]:
    """Give a per-course trait's value in each stay, with None outside a course, since JSON has no NaN."""
    return [None if np.isnan(value) else float(value) for value in values]


class Town:
    """A community, and the `person` whom the page follows. The page's threads take turns at it, by its `lock`."""

    def __init__(self, view: View) -> None:
        self.view = view
        self.lock = threading.RLock()
        options = {"population": view.population, "until": view.until, "interval": view.until / STEPS}
        self.community = Community(view.model, rng=view.seed, **options)  # type: ignore[arg-type]
        self.person: int | None = None

    @property
    def finished(self) -> bool:
        """Whether the town has reached the horizon."""
        return not self.community.running

    def step(self) -> None:
        """Advance by one step, unless the town has finished."""
        with self.lock:
            if not self.finished:
                self.community.step()

    def _rows(self) -> np.ndarray:
        """Return the rows of the table of people that have ever been used. An empty one has a negative id."""
        arrays = self.community.arrays
        rows = arrays.world.people[: int(arrays.state["slots"])]
        if len(rows) > _MOST_DOTS:
            raise LimitError(f"The town has grown past {_MOST_DOTS:,} people, too many to draw. Lower the population.")
        return rows

    def _compartments(self, rows: np.ndarray) -> np.ndarray:
        """Give the index of each row's compartment, whatever groups its person is in."""
        return rows["compartment"] // self.community.arrays.rules.strata

    def layout(self) -> dict[str, Any]:
        """Describe what does not change as the town plays: the colours, and where each dot stands."""
        model, network = self.community.definition, self.community.arrays.network
        largest = int(np.argmax(list(self.community.counts.values())))
        layout: dict[str, Any] = {
            "compartments": legend(model),
            "pale": largest if model.closed else _NONE,  # drawn faintly, so that the others stand out
            "until": self.view.until,
            "unit": time_units(model),
        }
        if network is None:
            # People start in order of compartment, so the dots of the grid are shuffled.
            layout["order"] = np.random.default_rng(0).permutation(len(self._rows())).tolist()
        else:
            graph = network.graph()
            positions = np.array(list(nx.spring_layout(graph, seed=0, iterations=40, weight=None).values()))
            in_unit_square = (positions - positions.min(axis=0)) / np.maximum(np.ptp(positions, axis=0), 1e-9)
            layout["places"] = in_unit_square[np.argsort(list(graph))].round(4).tolist()
            layout["edges"] = [list(edge) for edge in graph.edges][:_MOST_EDGES]
        return layout

    def follow_dot(self, dot: int) -> None:
        """Follow the person whom a dot stands for, if it is not empty."""
        with self.lock:
            people = self._rows()["id"]
            if 0 <= dot < len(people) and people[dot] >= 0:
                self.person = int(people[dot])

    def follow_next_in(self, compartment: int) -> None:
        """Follow the people in a compartment in turn, one for each call, from the latest to have entered it."""
        with self.lock:
            rows = self._rows()
            members = rows[(rows["id"] >= 0) & (self._compartments(rows) == compartment)]
            people = members["id"][np.argsort(-members["entered"])].tolist()
            if self.person in people:
                self.person = people[(people.index(self.person) + 1) % len(people)]
            elif people:
                self.person = people[0]

    def _timeline(self, person: int) -> dict[str, Any]:
        """Describe a person's latest stays and prescriptions. One that is still going on ends at the present."""
        histories, now = self.community.histories, self.community.now
        stays = histories.stays_of(person)
        prescriptions = histories.prescriptions_of(person).fillna({"end": now})
        doses = histories.course_values_of(person)
        last_outcome = stays["outcome"].iloc[-1]
        return {
            "person": person,
            "gone": "" if last_outcome == ONGOING else last_outcome,
            "stays": [
                [histories.index[stay.compartment], stay.start, stay.end]
                for stay in stays.fillna({"end": now}).tail(_MOST_STAYS).itertuples()
            ],
            "doses": {name: _without_nan(values[-_MOST_STAYS:]) for name, values in doses.items()},
            "count": len(prescriptions),
            "prescriptions": [
                {"start": row.start, "end": row.end, "drug": row.drug, "outcome": row.outcome, "number": row.number}
                for row in prescriptions.tail(_MOST_STAYS).itertuples()
            ],
        }

    def frame(self) -> dict[str, Any]:
        """Describe the present moment: the compartment of each dot, the counts, and the person who is followed."""
        with self.lock:
            rows = self._rows()
            followed = np.flatnonzero(rows["id"] == self.person)
            return {
                "now": self.community.now,
                "finished": self.finished,
                "dots": np.where(rows["id"] < 0, _NONE, self._compartments(rows)).tolist(),
                "counts": list(self.community.counts.values()),
                "followed": int(followed[0]) if len(followed) else _NONE,
                "timeline": None if self.person is None else self._timeline(self.person),
            }

    def stays(self) -> pd.DataFrame:
        """Tabulate everyone's stays so far, for a download."""
        with self.lock:
            return self.community.histories.stays.drop(columns="replicate")
