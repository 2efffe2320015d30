"""Take a finished run on: turn its last state into the start of a new problem.

The model may have changed since, as when a policy begins, but it must have the same compartments and the same clock.
The engine may change too. Flows and outputs go on from their totals so far, so they still count from time 0.
"""

import dataclasses
import os
from typing import Any

import numpy as np

from opioidsim.core.engine import Engine
from opioidsim.core.errors import SettingsError, shorten
from opioidsim.core.model.base import AbstractModel
from opioidsim.core.model.reaction_network import ReactionNetwork
from opioidsim.core.results.checkpoint import Checkpoint
from opioidsim.core.results.run import Run
from opioidsim.core.typing import Floats


def checkpoint_of(resume: Any, model: AbstractModel, engine: Engine, population: int | None) -> tuple[Checkpoint, int]:
    """Check that a model can take a run on, and return the run's last state and its N."""
    if isinstance(resume, str | os.PathLike):
        from opioidsim.core.store.runs import open_run  # it is slow to import

        resume = open_run(resume)
    if not isinstance(resume, Run):
        raise SettingsError(f"resume must be a run, or the folder of a saved one, not {shorten(resume)}.")
    if population is not None and population != resume.population:
        raise SettingsError(f"The run to resume has N = {resume.population:,}. Leave out population.")
    if (model.time_unit, model.calendar) != (resume.model.time_unit, resume.model.calendar):
        raise SettingsError("The run to resume is on another clock. Give both models the same time_unit and origin.")
    network = model.network(resume.population)
    if network.events:
        raise SettingsError(f"{model.source}: has SBML events, whose triggers a run does not keep. Run it from t = 0.")
    unmatched = {*network.species, *network.outputs}.symmetric_difference(resume.counts)
    if unmatched:
        raise SettingsError(
            f"The run to resume and {model.source} must have the same compartments and groups, but only one of them "
            f"has {min(unmatched)}."
        )
    time = float(resume.times[-1])
    earlier_network = resume.model.network(resume.population)
    made_then = [entry.name for entry in earlier_network.interventions if time in entry.times]
    # An output that the earlier engine could not work out has no total to go on from.
    unknown = {tally.name: np.full(resume.replicates, np.nan) for tally in earlier_network.tallies}
    checkpoint = Checkpoint(
        time=time,
        counts=np.array([resume.counts[key][:, -1] for key in network.species], dtype=float),
        flows={name: values[:, -1].copy() for name, values in resume.flows.items()},
        outputs=unknown | {name: values[:, -1].copy() for name, values in resume.outputs.items()},
        done=tuple(made_then),
        earlier=resume if engine.needs_people else None,
    )
    return checkpoint, resume.population


def for_replicates(checkpoint: Checkpoint, network: ReactionNetwork, engine: Engine, replicates: int) -> Checkpoint:
    """Give each replicate its start. A single path, such as the ODE's, may be the start of many replicates."""
    counts = checkpoint.counts
    ended = counts.shape[1]
    if replicates not in (1, ended) and ended != 1:
        raise SettingsError(f"The run to resume has {ended:,} replicates, and each is taken on. Leave out replicates.")
    if engine.stochastic and network.whole and (counts[network.counted] % 1).any():
        counts = np.column_stack([_in_whole_people(network, start) for start in counts.T])
    copies = replicates if ended == 1 else 1
    return dataclasses.replace(
        checkpoint,
        counts=np.repeat(counts, copies, axis=1),
        flows={name: np.repeat(values, copies) for name, values in checkpoint.flows.items()},
        outputs={name: np.repeat(values, copies) for name, values in checkpoint.outputs.items()},
    )


def _in_whole_people(network: ReactionNetwork, counts: Floats) -> Floats:
    return dataclasses.replace(network, initial=counts).whole_initial(quiet=True)


def network_from(checkpoint: Checkpoint, network: ReactionNetwork) -> ReactionNetwork:
    """Copy a network with only the interventions that are still to come, and with the replicates' mean as its start."""
    interventions = []
    for entry in network.interventions:
        is_due_now = entry.name not in checkpoint.done
        times = tuple(at for at in entry.times if at > checkpoint.time or (at == checkpoint.time and is_due_now))
        if times:
            interventions.append(dataclasses.replace(entry, times=times))
    return dataclasses.replace(network, initial=checkpoint.counts.mean(axis=1), interventions=tuple(interventions))
