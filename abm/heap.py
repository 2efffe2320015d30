"""A four-way min-heap of alarms in which any item can be found and removed."""

import numpy as np

from ..core.jitmath import kernel


@kernel
def settle(heap: np.ndarray, places: np.ndarray, size: int, hole: int, threshold: float, item: int) -> None:
    """Put an alarm in the heap of `size` alarms that has a hole at `hole`."""
    while hole > 0:
        parent = (hole - 1) >> 2
        if heap[parent].threshold <= threshold:
            break
        heap[hole].threshold, heap[hole].item = heap[parent].threshold, heap[parent].item
        places[heap[hole].item].position = hole
        hole = parent
    while 4 * hole + 1 < size:
        child = 4 * hole + 1
        least = heap[child].threshold
        for other in range(child + 1, min(child + 4, size)):
            lower = heap[other].threshold < least
            child += lower * (other - child)
            least = min(least, heap[other].threshold)
        if least >= threshold:
            break
        heap[hole].threshold, heap[hole].item = least, heap[child].item
        places[heap[hole].item].position = hole
        hole = child
    heap[hole].threshold, heap[hole].item = threshold, item
    places[item].position = hole


@kernel
def push(
    channels: np.ndarray, heaps: np.ndarray, places: np.ndarray, index: int, ahead: float, item: int
) -> None:
    """Set an alarm for when a channel's clock has gone `ahead` further."""
    channel = channels[index]
    if channel.size == 0:
        channel.clock = 0.0  # small clocks keep their precision
    channel.size += 1
    places[item].channel = index
    settle(heaps[index], places, channel.size, channel.size - 1, channel.clock + ahead, item)


@kernel
def cancel(channels: np.ndarray, heaps: np.ndarray, places: np.ndarray, item: int) -> None:
    index, hole = places[item].channel, np.int64(places[item].position)
    places[item].channel = -1
    channels[index].size -= 1
    size = channels[index].size
    if hole < size:
        settle(heaps[index], places, size, hole, heaps[index, size].threshold, heaps[index, size].item)
