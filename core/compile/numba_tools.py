"""The decorators and helpers with which the engines define their compiled kernels.

There are five ways to compile a function, according to who calls it:

- `@kernel` is for a function that other kernels call.
- `@inline` is the same, but its code replaces each call. Use it for small functions in an inner loop.
- `@spliced` is for a thin layer that would only pass large tuples on to other kernels.
- `entry_point` makes a kernel callable from Python, and keeps the machine code on disk.
- `@exported` is for generated source, such as a model's rates. A kernel reaches it by its address, through `call`.

All five use NumPy's rules for errors, so a division by zero gives an infinity or NaN and raises nothing. Only an
entry point and an exported function become machine code by themselves: `compilers` explains why.
"""

import hashlib
import math
from typing import Any

import numpy as np
from numba import cfunc, njit, typeof, types
from numba.extending import overload, register_jitable

from opioidsim.core.expressions import interval_arithmetic
from opioidsim.core.expressions.evaluate import select

from .cache import load_kernel, loaded_kernel
from .compilers import EntryCompiler, KernelCompiler, ShortLoopsCompiler, ignoring_constants
from .intrinsics import branchless_select
from .intrinsics import call as call

_KERNEL_OPTIONS = {
    "error_model": "numpy",
    # This private option turns off Numba's runtime, which counts references to arrays. A kernel allocates nothing,
    # and counting at every call would cost more than the kernel's work.
    "_nrt": False,
    # Only an entry point is called from outside, so a kernel needs no wrappers, which are slow to compile.
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
    "pipeline_class": KernelCompiler,
}
_ENTRY_OPTIONS = {**_KERNEL_OPTIONS, "no_cpython_wrapper": False, "cache": True, "nogil": True}
_NUMBER_BYTES = 8
_CACHE_LINE_BYTES = 64

FLOATS = types.CPointer(types.float64)
RATES = types.int64(FLOATS, FLOATS, types.float64, FLOATS)  # the signature of rates(state, row, t, out)


def kernel(function: Any) -> Any:
    """Compile a function for other kernels to call. It cannot allocate an array, or be called from Python."""
    return ignoring_constants(njit(**_KERNEL_OPTIONS)(_with_unique_name(function)))


def inline(function: Any) -> Any:
    """Compile a function as `kernel` does, and put its code in place of each call."""
    return ignoring_constants(njit(**_KERNEL_OPTIONS, forceinline=True)(_with_unique_name(function)))


def spliced(function: Any) -> Any:
    """Paste a function into its callers before they are compiled, so that it is never compiled by itself.

    This spares Numba from passing large tuples to it, which is slow to compile.
    """
    return njit(**_KERNEL_OPTIONS, inline="always")(_with_unique_name(function))


def exported(signature: Any) -> Any:
    """Make a decorator that compiles a function at once, to a C function that `call` can reach."""
    return cfunc(signature, cache=True, error_model="numpy")


def _with_unique_name(function: Any) -> Any:
    """Add to a closure's name a digest of the values that it encloses.

    Numba names machine code after the function and a counter. So two closures of one function, compiled in different
    processes, could share a name, and a process that loaded both from the cache would run one in place of the other.
    """
    if function.__closure__:
        enclosed = [cell.cell_contents for cell in function.__closure__]
        names = [f"{value.__module__}.{value.__qualname__}" if callable(value) else repr(value) for value in enclosed]
        suffix = "_" + hashlib.sha256(repr(names).encode()).hexdigest()[:12]
        function.__name__ += suffix
        function.__qualname__ += suffix
    return function


# The cache is keyed on this text. The comment in it gives each kernel, and each variant of one, a different key.
_ENTRY_TEMPLATE = """\
@njit(SIGNATURE, **OPTIONS)
def entry({arguments}):
    return function({arguments})  # {name}, by {compiler}, without {absent}
"""


def entry_point(function: Any, examples: tuple[Any, ...], *, long_loops: bool = False) -> Any:
    """Make a kernel callable from Python, with arguments of the same types as `examples`.

    The machine code is kept on disk. It releases Python's global interpreter lock, so threads can run it in parallel.
    With `long_loops`, LLVM unrolls and vectorises the loops. That is slow to compile, and pays only in loops of dozens
    of steps, such as those over SIMD lanes.

    A field of a named tuple may be None in some calls and not in others, and each variant is compiled separately. All
    other types must be the same in every call.
    """
    compiler = EntryCompiler if long_loops else ShortLoopsCompiler
    arguments = ", ".join(f"a{i}" for i in range(len(examples)))
    name = f"{function.__module__}.{function.__name__}"
    source = _ENTRY_TEMPLATE.format(
        arguments=arguments, name=name, compiler=compiler.__name__, absent=_absent(examples)
    )
    module = loaded_kernel(source)
    if module is None:  # finding the types is slow, so it is done only the first time
        signature, options = tuple(map(typeof, examples)), {**_ENTRY_OPTIONS, "pipeline_class": compiler}
        module = load_kernel(source, njit=njit, function=function, SIGNATURE=signature, OPTIONS=options)
    return module.entry


def _absent(values: tuple[Any, ...]) -> list[str]:
    """Name the fields that are None, in a tuple and in the tuples within it."""
    names = []
    for name, value in zip(getattr(values, "_fields", range(len(values))), values, strict=True):
        if value is None:
            names.append(str(name))
        elif isinstance(value, tuple):
            names += [f"{name}.{inner}" for inner in _absent(value)]
    return names


def aligned(shape: tuple[int, ...], dtype: Any = np.float64) -> np.ndarray:
    """Make an array of 64-bit zeros that starts on a cache line, so that no vector load straddles two lines."""
    size = math.prod(shape)
    padded = np.zeros(size + _CACHE_LINE_BYTES // _NUMBER_BYTES, dtype)
    bytes_to_next_line = -padded.ctypes.data % _CACHE_LINE_BYTES
    offset = bytes_to_next_line // _NUMBER_BYTES
    return padded[offset : offset + size].reshape(shape)


@overload(select, jit_options={"forceinline": True, "pipeline_class": KernelCompiler})
def _compiled_select(condition: Any, yes: Any, no: Any) -> Any:
    """Tell Numba how to compile `select`, so that the interval rules run both under NumPy and in a kernel."""

    def implementation(condition: Any, yes: Any, no: Any) -> Any:
        return branchless_select(condition, yes, no)

    return implementation


# Kernels bound a rate with the very rules of interval arithmetic that Python uses.
for _rule in (interval_arithmetic.hull, interval_arithmetic.wave, *interval_arithmetic.RULES.values()):
    register_jitable(error_model="numpy", forceinline=True, pipeline_class=KernelCompiler)(_rule)

# The names that generated source may use. Here `select` is the intrinsic itself, which needs no compiling.
NAMESPACE: dict[str, Any] = {
    "np": np,
    "select": branchless_select,
    "exported": exported,
    "RATES": RATES,
    **{f"i_{op}": rule for op, rule in interval_arithmetic.RULES.items()},
}
