"""Write the lines with which a generated loop keeps the running sums of `../outputs.py`.

The weights and the discount rates depend on parameters, so they are not written into the source. They lie in `floats`,
after the rows of sums, and the loop reads them once when it is called. The source says only which are zero or equal.
"""

from typing import NamedTuple

import numpy as np

from opioidsim.core.typing import Floats
from opioidsim.gillespie.process import Process

from .layout import COUNTS, LANES

NO_WEIGHT = "0.0"


class OutputCode(NamedTuple):
    """The pieces of source for a model's outputs. All are empty for a model that has none."""

    constants: tuple[str, ...] = ()  # these name the rows SUM_0, SUM_1, ...
    numbers: tuple[str, ...] = ()  # these read the weights and the discount rates
    at_event: tuple[str, ...] = ()  # these work out each discounted time, once `t` is known
    weights: tuple[tuple[str, ...], ...] = ()  # the variable that holds the weight, by output and transition
    discounted_times: tuple[str, ...] = ()  # the variable that holds g(t), by output


def shared_numbers(process: Process) -> Floats:
    """The discount rate of each output and then all their weights, in as many rows of `floats` as they fill."""
    if process.per_firing is None:
        return np.zeros((0, LANES))
    numbers = np.concatenate([process.network.weights.discount, process.per_firing.T.ravel()])
    return np.pad(numbers, (0, -len(numbers) % LANES)).reshape(-1, LANES)


def output_code(process: Process) -> OutputCode:
    """Write the pieces of source for the outputs of a process."""
    if process.per_firing is None:
        return OutputCode()
    transitions, outputs = process.per_firing.shape
    first_sum = COUNTS + len(process.initial)
    first_number = (first_sum + outputs) * LANES
    discounts = process.network.weights.discount.tolist()

    numbers, at_event, weights, discounted_times = [], [], [], []
    for k, discount in enumerate(discounts):
        if discount and discounts.index(discount) == k:  # outputs with one discount rate share their g(t)
            numbers.append(f"discount_{k} = floats[{first_number + k}]")
            at_event.append(f"discounted_{k} = discounted_time(discount_{k}, t)")
        discounted_times.append(f"discounted_{discounts.index(discount)}" if discount else "t")
        names = [NO_WEIGHT] * transitions
        for j in np.flatnonzero(process.per_firing[:, k]):
            names[j] = f"weight_{k}_{j}"
            numbers.append(f"{names[j]} = floats[{first_number + outputs + k * transitions + j}]")
        weights.append(tuple(names))
    constants = tuple(f"SUM_{k} = {(first_sum + k) * LANES}" for k in range(outputs))
    return OutputCode(constants, tuple(numbers), tuple(at_event), tuple(weights), tuple(discounted_times))
