"""The blocks of a study, and the columns of its results.

A *block* is one combination of engine, population and scenario. Every block runs the same points. All of them have the
same columns too, so that their rows make one table, even if a scenario adds a compartment.
"""

import itertools
from typing import Any, NamedTuple

from opioidsim.core.errors import LimitError, SettingsError, shorten, suggest
from opioidsim.core.lowering.parts import by_whole, part_name, parts_of, split_name
from opioidsim.core.lowering.wholes import typical
from opioidsim.core.model.base import AbstractModel
from opioidsim.core.model.compartmental import Model
from opioidsim.core.model.editable import earlier_name
from opioidsim.core.model.policy import BASELINE, usual_outcomes
from opioidsim.core.model.varied_inputs import all_inputs

from .study_file import StudyFile
from .sweepers import Sweeper, make_sweeper

MAX_BLOCKS = 1_000
FIXED_COLUMNS = ("engine", "population", "scenario", "point", "replicate", "time", "status", "seed")


class Block(NamedTuple):
    """One engine, population and scenario."""

    engine: str
    population: int
    scenario: str


def blocks_of(study: StudyFile) -> list[Block]:
    """List a study's blocks, in the order of their rows."""
    engines = list(study.replicates)
    count = len(engines) * len(study.populations) * len(study.models)
    if count > MAX_BLOCKS:
        raise LimitError(
            f"{study.source}: {count:,} combinations of engine, population and scenario are past the limit of "
            f"{MAX_BLOCKS:,}. Split the study."
        )
    return [Block(*combination) for combination in itertools.product(engines, study.populations, study.models)]


def block_sweeper(study: StudyFile, block: Block, workers: int) -> Sweeper:
    """Make the sweeper that runs a block's points. It counts the flows that the study or its outcomes need."""
    model = study.models[block.scenario]
    transitions = dict.fromkeys(reaction.name for reaction in model.network().reactions)
    asked_for = [flow for flow in study.flows if parts_of(flow, transitions)]  # another scenario may have the others
    for_outcomes = [] if study.until == "equilibrium" else itertools.chain(*usual_outcomes(model).values())
    flows = list(dict.fromkeys([*asked_for, *for_outcomes]))
    if not model.has_parts:
        flows = [name for name in transitions if name in flows]
    sweeper = make_sweeper(
        model,
        _input_names(study, block.scenario),
        block.engine,
        population=block.population,
        until=study.until,
        times=study.times,
        replicates=study.replicates[block.engine],
        flows=flows,
        workers=workers,
        coupled=study.coupled,
    )
    sweeper.required_flows = set(study.flows)  # nobody asked for the outcomes, so an engine may do without them
    return sweeper


def result_columns(study: StudyFile) -> list[str]:
    """Name the compartments of all scenarios, the flows that the study asks for, the outputs, and then any parts."""
    names, outputs, parts = [], [], list[str]()
    transitions: dict[str, None] = {}
    for model in study.models.values():
        network = model.network()
        names += [*(by_whole(network.species) if model.has_parts else network.species), *network.outputs]
        parts += network.species
        transitions |= dict.fromkeys(reaction.name for reaction in network.reactions)
        if study.until != "equilibrium":
            outputs += [f"output_{tally.name}" for tally in network.tallies]
    for flow in study.flows:
        if not parts_of(flow, transitions):
            advice = suggest(flow, by_whole(transitions))
            raise SettingsError(f"{study.source}: flows: unknown transition {shorten(flow)}. {advice}")
        names.append(f"flow_{flow}")
        parts += [f"flow_{part}" for part in parts_of(flow, transitions)]
    return list(dict.fromkeys([*names, *outputs, *parts]))


def outcome_columns(study: StudyFile) -> list[str]:
    """Name the outcomes, such as `overdose_deaths`. Each is a sum of flows, so there are none at equilibrium."""
    if study.until == "equilibrium":
        return []
    names = [name for model in study.models.values() for name in usual_outcomes(model)]
    return list(dict.fromkeys(names))


def _input_names(study: StudyFile, scenario: str) -> list[str]:
    """The design's inputs, by the names that they have in a scenario's model.

    A scenario with zeta = "2 * zeta" keeps the baseline's zeta under another name. That one is swept, so the scenario
    doubles whatever zeta is at each point.
    """
    baseline, model = study.models[BASELINE], study.models[scenario]
    names = []
    for name in study.design.names:
        whole, groups = split_name(name)
        renamed = earlier_name(whole, baseline.parameters)
        if renamed in model.parameters:
            names.append(part_name(renamed, groups))
        elif _is_set_by_scenario(name, baseline, model):
            raise SettingsError(
                f"{name} is both swept and set by the scenario. Keep one, or for a parameter write the change in "
                f'terms of itself, as in zeta = "2 * zeta".'
            )
        else:
            names.append(name)
    return names


def _is_set_by_scenario(name: str, baseline: AbstractModel, model: AbstractModel) -> bool:
    if _declared_value(model, name) != _declared_value(baseline, name):
        return True
    is_starting_share = split_name(name)[0] not in model.parameters
    return is_starting_share and typical(name, all_inputs(model)) != typical(name, all_inputs(baseline))


def _declared_value(model: AbstractModel, name: str) -> Any:
    """The numbers, formulas or tables of a parameter in the groups that a name covers, or None if there is none."""
    whole, tags = split_name(name)
    if not isinstance(model, Model) or whole not in model.parameters:
        return model.parameters.get(name)  # in an SBML model, a parameter is a bare number
    groups, given = model.names.groups, model.parameters[whole].given()
    key_of = groups.keys_by_stratum(given)
    return {repr(given[key_of[stratum]]) for stratum in groups.covered(groups.select(tags))}
