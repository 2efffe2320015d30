import gc
import sys

import numpy as np
import pytest
from numba import njit
from numba.core.errors import TypingError
from numba.core.registry import cpu_target

from opioidsim.core.compile.numba_tools import entry_point, inline, kernel


@inline
def square(x):
    return x * x


@kernel
def sum_of_squares(values):
    total = 0
    for i in range(len(values)):
        total += square(values[i])
    return total


@kernel
def ratio_of_sums(integers, floats):
    return sum_of_squares(integers) / sum_of_squares(floats)


@kernel
def double(number):
    return 2 * number


@kernel
def double_constants(number):
    return double(1) + double(20) + double(number)


@kernel
def mistyped(length):
    return length.no_such_attribute


@pytest.mark.parametrize("long_loops", [False, True])
def test_an_entry_point_runs_the_kernels_that_it_links_in(long_loops):
    integers, floats = np.arange(1, 101), np.array([0.5, 0.5])
    run = entry_point(ratio_of_sums, (integers, floats), long_loops=long_loops)
    assert run(integers, floats) == 2 * 100 * 101 * 201 / 6
    assert run(integers, floats[:0]) == np.inf


def test_an_entry_point_keeps_no_hold_on_its_arrays():
    integers, floats = np.arange(3), np.ones(3)
    run = entry_point(ratio_of_sums, (integers, floats))
    before = sys.getrefcount(integers)
    run(integers, floats)
    assert sys.getrefcount(integers) == before


def test_an_ordinary_numba_function_can_call_a_kernel():
    assert njit(lambda values: sum_of_squares(values))(np.array([3.0, 4.0])) == 25


def test_a_kernel_is_compiled_once_for_all_constants():
    assert njit(lambda number: double_constants(number))(300) == 642
    assert len(double.signatures) == 1


def test_a_failure_leaves_numba_and_the_garbage_collector_as_they_were():
    with pytest.raises(TypingError, match="no_such_attribute"):
        entry_point(mistyped, (3,))
    assert "resolve_function_type" not in vars(cpu_target.typing_context)
    assert gc.isenabled()
