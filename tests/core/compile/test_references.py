from typing import NamedTuple

import numpy as np
import pytest
from numba import typeof
from numba.core.errors import TypingError

from opioidsim.core.compile.numba_tools import entry_point, inline, kernel
from opioidsim.core.compile.references import Reference, by_reference


class Ward(NamedTuple):
    beds: np.ndarray
    is_open: bool
    arrivals: int


@kernel
def admit(ward, bed):
    if ward.is_open:
        ward.beds[bed] += ward.arrivals


@inline
def admit_to_both(wards_and_bed):
    (first, second), bed = wards_and_bed
    admit(first, bed)
    admit(second, bed)


@kernel
def fill(first, second):
    for bed in range(len(first.beds)):
        admit_to_both(by_reference(((first, second), bed)))
    return by_reference(second).arrivals


@kernel
def count_beds(beds):
    if beds is None:
        return 0
    return len(beds)


@kernel
def beds_in(ward):
    return count_beds(by_reference(ward).beds)


@kernel
def misspell(ward):
    return by_reference(ward).bed


def test_a_reference_reads_like_its_tuple_and_shares_its_arrays():
    beds = np.array([1.0, 2.0, 3.0])
    wards = Ward(beds, True, 10), Ward(beds, True, 200)
    run = entry_point(fill, wards)
    assert run(*wards) == 200
    assert beds.tolist() == [211, 212, 213]
    assert run(Ward(beds, False, 10), Ward(beds, True, -11)) == -11
    assert beds.tolist() == [200, 201, 202]


def test_a_field_may_be_none_in_one_call_and_an_array_in_the_next():
    for beds, expected in ((None, 0), (np.zeros(4), 4), (None, 0)):
        ward = Ward(beds, True, 1)
        assert entry_point(beds_in, (ward,))(ward) == expected


def test_an_unknown_field_is_refused_when_compiling():
    with pytest.raises(TypingError, match="bed"):
        entry_point(misspell, (Ward(np.zeros(1), True, 1),))


def test_tuples_of_one_class_with_different_types_have_different_names_in_machine_code():
    floats, integers = (Reference(typeof(Ward(np.zeros(1, dtype), True, 1))) for dtype in (float, int))
    assert floats.mangling_args != integers.mangling_args
