"""Find out, before a run, which nodes of the rates are kept exact, and which of them each event affects.

A node is either *tracked* or *bounded*.

- A tracked node has its exact value at all times, and a fluctuation interval around that. Counts and coefficients are
  tracked. So is arithmetic on several counts that many rates share, such as a total or one group's share, as long as
  an event has only a few such nodes to bring up to date.
- A bounded node only has bounds, which follow from those of its arguments. Its value is worked out on request.

It matters that a total has an interval of its own. A total of 500 counts changes far less than the sum of their 500
intervals would allow, and the thousands of rates that read it need new bounds only when the total itself has moved.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from opioidsim.core.typing import Floats

from ..process import Process
from .nodes import COEFFICIENT, COUNT, FORCING, NUMBER, PRODUCT, QUOTIENT, SUM, TIME, Node
from .tables import INDEX, Tables, flattened

NO_TRANSITION = -1
_SHARED = 6  # a node that so many propensities read is worth tracking
_MOST_TRACKED_READERS = 16  # of one node
_FAR_REACH = 32  # in a coupled run, a node that reaches no more propensities than this has no interval
_SPREAD_POWER = 0.4  # how the spread of an interval grows with its reach, which was found by timing
_MOST_REACH = 2**30

TRANSITION = np.dtype(
    [
        ("lower", np.float64),  # the bounds of the propensity
        ("upper", np.float64),
        ("updated_at", np.float64),  # in a coupled run, the time up to which its internal time has been advanced
        (
            "first_affected",
            INDEX,
        ),  # the tracked nodes that a firing changes are `affected[first_affected:end_affected]`
        ("end_affected", INDEX),
        ("root", INDEX),  # the node of the propensity
        ("twin", np.int32),  # the next transition with the same propensity, or NO_TRANSITION
        ("forced", np.bool_),  # whether the propensity varies within a time segment
        ("stale", np.bool_),  # whether its bounds must be renewed
    ],
    align=True,
)


class Dependencies(NamedTuple):
    """What depends on what. Every list of nodes has each node after its arguments."""

    transitions: Any  # a record of the type `TRANSITION` for each transition
    readers: np.ndarray
    reader_weights: Floats  # the weight with which each reader, if it is a sum, reads the node
    affected: np.ndarray  # the list of each transition, then the nodes that a new time segment affects, and then all
    first_timed: int  # where those last two lists start
    first_of_all: int
    count_nodes: np.ndarray  # the node of each count that some rate reads


def find_dependencies(process: Process, tables: Tables, *, coupled: bool) -> Dependencies:
    """Analyse the propensities of a process, and fill in the rest of the records in their `tables`."""
    nodes, roots = process.graph
    records, changes = tables.nodes, process.changes
    whole = (process.network.counted & process.network.whole).tolist()
    in_counts, in_forcings = _depends_on(nodes, COUNT), _depends_on(nodes, FORCING)
    in_formula = _depends_on(nodes, TIME)  # the parts of a forcing's formula, which need no bounds
    tracked = _choose_tracked(nodes, roots, in_counts)
    is_bounded = [not (is_tracked or skipped) for is_tracked, skipped in zip(tracked, in_formula, strict=True)]

    records["whole"] = [node.operation == COUNT and whole[int(node.number)] for node in nodes]
    records["reach"] = _reach(nodes, roots, is_bounded)
    records["level"] = _levels(nodes, tracked)
    if coupled:  # thinning parts two scenarios, so it is used only where exact propensities would be costly
        records["spread"] = records["reach"] > _FAR_REACH
    else:
        records["spread"] = records["reach"] ** _SPREAD_POWER
    records["spread"] *= in_counts
    readers, reader_weights = _link_readers(nodes, is_bounded, records)

    in_coefficients = _depends_on(nodes, COEFFICIENT)
    timed = [i for i, node in enumerate(nodes) if node.operation == FORCING or (tracked[i] and in_coefficients[i])]
    every_node = [i for i in range(len(nodes)) if not in_formula[i]]
    count_nodes = {int(node.number): i for i, node in enumerate(nodes) if node.operation == COUNT}
    starts, affected = flattened([*_affected_by(changes, nodes, tracked, count_nodes), timed, every_node])

    transitions = np.zeros(len(roots), TRANSITION)
    transitions["first_affected"], transitions["end_affected"] = starts[:-3], starts[1:-2]
    transitions["root"] = roots
    transitions["forced"] = [in_forcings[root] for root in roots]
    first_transition, twins = [NO_TRANSITION] * len(nodes), []
    for transition, root in enumerate(roots):
        twins.append(first_transition[root])
        first_transition[root] = transition
    records["transition"], transitions["twin"] = first_transition, twins
    return Dependencies(
        transitions=transitions,
        readers=readers,
        reader_weights=reader_weights,
        affected=affected,
        first_timed=int(starts[-3]),
        first_of_all=int(starts[-2]),
        count_nodes=np.array(list(count_nodes.values()), INDEX),
    )


def _depends_on(nodes: Sequence[Node], leaf: int) -> list[bool]:
    """Say for each node whether it reads this kind of leaf. A forcing counts as a leaf, whatever its formula."""
    depends: list[bool] = []
    for node in nodes:
        inherits = node.operation != FORCING and any(map(depends.__getitem__, node.arguments))
        depends.append(node.operation == leaf or inherits)
    return depends


def _reach(nodes: Sequence[Node], roots: Sequence[int], passes_on: Sequence[bool]) -> list[int]:
    """Count the ways from each node up to a propensity, through nodes for which `passes_on` is true."""
    reach = [0] * len(nodes)
    for root in roots:
        reach[root] += 1
    for index in reversed(range(len(nodes))):
        reach[index] = min(reach[index], _MOST_REACH)
        if passes_on[index]:
            for argument in nodes[index].arguments:
                reach[argument] += reach[index]
    return reach


def _levels(nodes: Sequence[Node], tracked: Sequence[bool]) -> list[int]:
    levels: list[int] = []
    for node, is_tracked in zip(nodes, tracked, strict=True):
        levels.append(0 if is_tracked else 1 + max(map(levels.__getitem__, node.arguments), default=0))
    return levels


def _choose_tracked(nodes: Sequence[Node], roots: Sequence[int], in_counts: Sequence[bool]) -> list[bool]:
    """Say for each node whether it is tracked. All the arguments of a tracked node are tracked too."""
    is_leaf = [node.operation in (NUMBER, COUNT, COEFFICIENT) for node in nodes]
    is_arithmetic = list(is_leaf)
    for index, node in enumerate(nodes):
        if node.operation in (SUM, PRODUCT, QUOTIENT):
            is_arithmetic[index] = all(map(is_arithmetic.__getitem__, node.arguments))

    reach = _reach(nodes, roots, [True] * len(nodes))
    wanted_readers: list[list[int]] = [[] for _ in nodes]
    tracked = list(is_leaf)
    for index in reversed(range(len(nodes))):
        arguments = nodes[index].arguments
        if is_arithmetic[index]:
            is_shared = reach[index] >= _SHARED and sum(map(in_counts.__getitem__, arguments)) > 1
            if is_shared or wanted_readers[index]:
                tracked[index] = True
                for argument in arguments:
                    wanted_readers[argument].append(index)

    for index, node in enumerate(nodes):
        tracked[index] = tracked[index] and all(map(tracked.__getitem__, node.arguments))
        if in_counts[index] and len(wanted_readers[index]) > _MOST_TRACKED_READERS:
            most_shared_first = sorted(wanted_readers[index], key=reach.__getitem__, reverse=True)
            for reader in most_shared_first[_MOST_TRACKED_READERS:]:
                tracked[reader] = False
    return tracked


def _link_readers(nodes: Sequence[Node], is_bounded: Sequence[bool], records: Any) -> tuple[np.ndarray, Floats]:
    """Return `Dependencies.readers` and their weights, and note in `records` where each node's are."""
    read: list[int] = []
    readers: list[int] = []
    weights: list[float] = []
    for index, node in enumerate(nodes):
        if is_bounded[index] and node.operation != FORCING:
            read += node.arguments
            readers += [index] * len(node.arguments)
            weights += node.weights or [1.0] * len(node.arguments)
    order = np.argsort(read, kind="stable")
    starts = np.searchsorted(np.array(read)[order], np.arange(len(nodes) + 1))
    records["first_reader"], records["end_reader"] = starts[:-1], starts[1:]
    return np.array(readers, INDEX)[order], np.array(weights, float)[order]


def _affected_by(
    changes: Sequence[tuple[tuple[int, float], ...]],
    nodes: Sequence[Node],
    tracked: Sequence[bool],
    count_nodes: dict[int, int],
) -> list[list[int]]:
    """List the tracked nodes that each transition changes. A move within a total leaves that total as it is."""
    above: list[set[int]] = [set() for _ in nodes]  # the tracked nodes that read each count, directly or not
    for index in reversed(range(len(nodes))):
        if tracked[index]:
            for argument in nodes[index].arguments:
                above[argument] |= above[index] | {index}

    def affected_by(change: tuple[tuple[int, float], ...]) -> list[int]:
        moves = {count_nodes[species]: amount for species, amount in change if species in count_nodes}
        for index in sorted(set().union(*(above[count] for count in moves))):
            node = nodes[index]
            if node.operation == SUM:
                terms = zip(node.weights, node.arguments, strict=True)
                move = sum([weight * moves[term] for weight, term in terms if term in moves])
                if move != 0:
                    moves[index] = move
            elif not moves.keys().isdisjoint(node.arguments):
                moves[index] = np.nan  # it moves by an amount that depends on the state
        return list(moves)

    lists = {change: affected_by(change) for change in set(changes)}
    return [lists[change] for change in changes]
