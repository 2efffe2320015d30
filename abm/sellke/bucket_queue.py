"""The priority queue of scheduled events: a bucket queue for each channel, sorted only as it comes due.

A heap keeps all its events partly in order, and with millions of them nearly every step of that work waits for
memory. This queue puts the sorting off. It is a radix heap (Ahuja, Mehlhorn, Orlin and Tarjan 1990), which relies on
one fact: a channel's clock never runs backwards, so no new threshold is smaller than those that have passed.

- An event's *key* is its threshold's 64 bits, read as an integer. Floats that are not negative have the same order as
  their keys, so the queue needs no scale, and works as well for thresholds of 1e-30 as for those of 1e30.
- A key has 8 *digits* of 8 bits. An event goes into the *bucket* for the first digit in which its key differs from the
  channel's *base*, a key that the clock has passed. So near events are in narrow buckets, and far ones in wide ones.
- When the clock reaches a bucket that is large, the base moves up to it, and its events go into narrower buckets.
- When the clock reaches buckets that are small, their events are sorted into the *due list*, from which they fire.

An event is thus moved two or three times, whatever the population, and each move is to the end of a list. The due list
also tells who comes next, so their rows can be fetched from memory before they are needed.

A bucket is a linked list of *chunks* of 32 events. To cancel an event costs nothing here: it stays in the queue, and
is dropped when it comes due, or when the driver empties the queue. The queue holds only the events up to a channel's
*horizon*, which `thresholds.py` moves.

R. K. Ahuja, K. Mehlhorn, J. B. Orlin and R. E. Tarjan (1990). Faster algorithms for the shortest path problem.
J. ACM 37, 213-223.
"""

import math
from typing import Any

import numpy as np
from numba.cpython.unsafe.numbers import leading_zeros

from opioidsim.core.compile.intrinsics import as_bits, as_float, prefetch
from opioidsim.core.compile.numba_tools import inline, kernel

from .state import BUCKET, NOT_SCHEDULED, SCHEDULED_EVENT, World, as_index

_DIGIT_BITS = 8
_DIGITS = 2**_DIGIT_BITS  # the values of one digit, and so the buckets of one level
_BUCKETS = 8 * _DIGITS  # bucket `level * _DIGITS + digit` holds keys that differ from the base first at that level
_CHUNK = 32
_CACHE_LINE = 5  # events
_NO_CHUNK = -1
_SHORTEST_TARGET, _LONGEST_TARGET = 16, 4_096  # of the due list, which may grow to twice its target
_LARGE_MODEL_TARGET = 128  # in place of the longest, since such a model has thousands of due lists
_NO_KEY, _ANY_KEY = -1, 2**63 - 1  # as `due_until`
_FETCH_GROUP = 8  # rows are fetched for so many people at once, so that the waits for memory overlap


def make_queue(channels: int, capacity: int, *, large: bool = False) -> dict[str, np.ndarray]:
    """Allocate the arrays of `World` for a queue of up to `capacity` events. Unused memory costs nothing."""
    partly_filled = min(capacity, channels * _BUCKETS)  # each bucket has one such chunk at most
    chunks = capacity // _CHUNK + partly_filled + 1
    return {
        "due": np.zeros((channels, 2 * (_LARGE_MODEL_TARGET if large else _LONGEST_TARGET)), SCHEDULED_EVENT),
        "buckets": np.zeros((channels, _BUCKETS), BUCKET),
        "chunks": np.zeros((chunks, _CHUNK), SCHEDULED_EVENT),
        "next_chunk": np.zeros(chunks, np.int32),
        "unsorted": np.zeros(_LONGEST_TARGET + _CHUNK, SCHEDULED_EVENT),
        "bins": np.zeros(4 * _LONGEST_TARGET + 1, np.uint32),
    }


def empty_queue(world: World, capacity: int, *, large: bool) -> None:
    """Take every event out of the queue, which `make_queue` made with this capacity. The clocks keep their readings."""
    state, channels = world.state[0], world.channels
    state["chunks_used"], state["free_chunk"], state["queue_space"] = 0, _NO_CHUNK, capacity
    world.buckets["count"] = 0
    channels["stored"] = channels["due"] = 0
    # A large model's queue is filled at once. Otherwise that waits for the horizons, which start below every threshold.
    state["unscanned"] = state["slots"] if large else 0
    channels["next_threshold"] = channels["horizon"] = np.inf if large else NOT_SCHEDULED
    channels["base"] = channels["clock"].view(np.int64)
    channels["due_until"] = _NO_KEY
    channels["first_bucket"] = _BUCKETS


@inline
def _key(threshold: float) -> Any:
    return np.int64(as_bits(threshold))


@inline
def _fetch_chunk(world: World, chunk: int) -> None:
    """Start to bring a chunk and its link into the processor's cache."""
    prefetch(world.next_chunk, chunk)
    for position in range(0, _CHUNK, _CACHE_LINE):
        prefetch(world.chunks, chunk * _CHUNK + position)


@inline
def _put_in_bucket(world: World, index: int, threshold: float, slot: int) -> None:
    state, channel = world.state[0], world.channels[index]
    key = max(_key(threshold), channel.base)  # rounding can leave a clock just short of its base
    level = (63 - leading_zeros((key ^ channel.base) | 1)) // _DIGIT_BITS
    number = level * _DIGITS + (key >> level * _DIGIT_BITS) % _DIGITS
    channel.first_bucket = min(channel.first_bucket, number)
    bucket = world.buckets[index, number]
    position = bucket.count % _CHUNK
    if position == 0:
        chunk = state.free_chunk
        if chunk == _NO_CHUNK:
            chunk = state.chunks_used
            state.chunks_used += 1
        else:
            state.free_chunk = world.next_chunk[chunk]
            prefetch(world.next_chunk, state.free_chunk)
            prefetch(world.chunks, state.free_chunk * _CHUNK)
        world.next_chunk[as_index(chunk)] = bucket.chunk
        bucket.chunk = chunk
    prefetch(world.chunks, bucket.chunk * _CHUNK + min(position + _CACHE_LINE, _CHUNK - 1))
    event = world.chunks[bucket.chunk, position]
    event.threshold, event.slot = threshold, slot
    bucket.count += 1


@kernel
def _take_chunk(world: World, bucket: Any, start: int) -> int:
    """Move a bucket's latest chunk into `unsorted` from `start` on, and return how many events that was."""
    state, chunk = world.state[0], bucket.chunk
    count = (bucket.count - 1) % _CHUNK + 1
    bucket.count -= count
    bucket.chunk = world.next_chunk[chunk]
    _fetch_chunk(world, np.int64(bucket.chunk))
    events, unsorted = world.chunks[chunk], world.unsorted[start:]
    for position in range(count):
        unsorted[position] = events[position]
    world.next_chunk[chunk] = state.free_chunk
    state.free_chunk = chunk
    return count


@inline
def _put_in_order(due: np.ndarray, length: int, threshold: float, slot: int) -> None:
    """Add an event to a list of this length that runs from the largest threshold to the smallest."""
    position = length
    while position > 0 and due[position - 1].threshold < threshold:
        due[position] = due[position - 1]
        position -= 1
    due[position].threshold, due[position].slot = threshold, slot


@kernel
def insert(world: World, index: int, threshold: float, slot: int) -> None:
    """Put an event into the queue of channel `index`."""
    channel = world.channels[index]
    channel.stored += 1
    world.state[0].queue_space -= 1
    if _key(threshold) > channel.due_until:
        _put_in_bucket(world, index, threshold, slot)
        channel.next_threshold = min(channel.next_threshold, threshold)
        return
    due = world.due[index]
    _put_in_order(due, as_index(channel.due), threshold, slot)
    channel.next_threshold = due[channel.due].threshold
    channel.due += 1
    if channel.due == 2 * channel.due_target:  # the list is too long to keep in order, so it goes back into buckets
        for position in range(channel.due):
            _put_in_bucket(world, index, due[position].threshold, as_index(due[position].slot))
        channel.due = 0
        channel.due_until = _NO_KEY


@kernel
def restart(world: World, index: int) -> None:
    """Set the clock of a channel on which nobody waits back to 0, and drop the cancelled events that it still holds."""
    channel = world.channels[index]
    in_buckets = channel.stored - channel.due
    while in_buckets:
        bucket = world.buckets[index, channel.first_bucket]
        if bucket.count:
            in_buckets -= _take_chunk(world, bucket, 0)
        else:
            channel.first_bucket += 1
    world.state[0].queue_space += channel.stored
    channel.clock = 0.0
    channel.next_threshold = channel.horizon
    channel.stored = channel.due = channel.base = 0
    channel.due_until = _ANY_KEY
    channel.due_target = _SHORTEST_TARGET


@kernel
def _fetch_rows(world: World, events: np.ndarray) -> None:
    """Start to bring some people's rows into the processor's cache. A row may end in the next cache line."""
    for position in range(len(events)):
        slot = events[position].slot
        prefetch(world.people, slot)
        prefetch(world.people, slot + 1)
        if world.state[0].personal:
            prefetch(world.memory, slot * world.memory.shape[1])
            prefetch(world.personal_events, slot * world.personal_events.shape[1])
            prefetch(world.personal_events, (slot + 1) * world.personal_events.shape[1] - 1)


@inline
def first_slot(world: World, index: int) -> int:
    """The slot of the first event in a channel's due list, which must not be empty."""
    return as_index(world.due[index, as_index(world.channels[index].due - 1)].slot)


@inline
def drop_first(world: World, index: int) -> None:
    """Take the first event off a channel's due list."""
    channel, due = world.channels[index], world.due[index]
    channel.due -= 1
    channel.stored -= 1
    world.state[0].queue_space += 1
    if channel.due:
        channel.next_threshold = due[channel.due - 1].threshold
        if channel.due % _FETCH_GROUP == 0 and channel.due > _FETCH_GROUP:
            _fetch_rows(world, due[channel.due - 2 * _FETCH_GROUP : channel.due - _FETCH_GROUP])
    elif not channel.stored:
        channel.next_threshold = channel.horizon


@inline
def _sort_into_due(world: World, index: int, count: int) -> None:
    """Sort the events in `unsorted`. A counting sort by their leading bits leaves little for an insertion sort."""
    channel, due, unsorted, bins = world.channels[index], world.due[index], world.unsorted, world.bins
    span = channel.due_until - channel.base
    shift = max(leading_zeros(count) - leading_zeros(span | 1) - 1, 0)  # so that there are more bins than events
    last_bin = span >> shift
    for number in range(last_bin + 1):
        bins[number] = 0
    for position in range(count):
        bins[max(_key(unsorted[position].threshold) - channel.base, 0) >> shift] += 1
    end = count
    for number in range(last_bin + 1):  # each bin's count becomes the place where its events end
        end, bins[number] = end - bins[number], end
    for position in range(count):
        number = max(_key(unsorted[position].threshold) - channel.base, 0) >> shift
        bins[number] -= 1
        due[bins[number]] = unsorted[position]
    for position in range(1, count):
        if due[position - 1].threshold < due[position].threshold:
            _put_in_order(due, position, due[position].threshold, as_index(due[position].slot))
    channel.due = count
    channel.next_threshold = due[count - 1].threshold
    _fetch_rows(world, due[max((count - 1) // _FETCH_GROUP - 1, 0) * _FETCH_GROUP : count])


@kernel
def open_next_bucket(world: World, index: int) -> None:
    """Take a step towards filling a channel's empty due list. The clock must be sure to reach `next_threshold`."""
    channel, buckets = world.channels[index], world.buckets[index]
    while buckets[channel.first_bucket].count == 0:
        channel.first_bucket += 1
    number = channel.first_bucket
    bucket = buckets[number]
    shift = number // _DIGITS * _DIGIT_BITS
    first_key = ((channel.base >> shift) // _DIGITS * _DIGITS + number % _DIGITS) << shift
    bucket_start = as_float(np.uint64(first_key))
    if bucket_start > channel.next_threshold:  # the clock may never get there, and smaller thresholds may yet come
        channel.next_threshold = bucket_start
        return

    channel.base = first_key
    channel.due_until = _NO_KEY
    # A longer due list is sorted less often, but more new events fall into it, and each of those must shift it.
    channel.due_target = min(_SHORTEST_TARGET + 3 * int(math.sqrt(channel.stored)), world.due.shape[1] // 2)
    if bucket.count <= channel.due_target:
        count = 0
        for later in range(number, (number // _DIGITS + 1) * _DIGITS):  # as many buckets of this level as fit
            if count + buckets[later].count > channel.due_target:
                break
            _fetch_chunk(world, np.int64(buckets[min(later + 1, _BUCKETS - 1)].chunk))
            while buckets[later].count:
                count += _take_chunk(world, buckets[later], count)
                channel.due_until = first_key + ((later - number + 1) << shift) - 1
    elif shift == 0:  # these events all have the same key, so any of them may come first
        channel.due_until = first_key
        count = _take_chunk(world, bucket, 0)
        channel.due_target = max(channel.due_target, _CHUNK)
    else:
        while bucket.count:
            for position in range(_take_chunk(world, bucket, 0)):
                event = world.unsorted[position]
                _put_in_bucket(world, index, event.threshold, as_index(event.slot))
        return
    _sort_into_due(world, index, count)
