"""Compile the code for people who differ from each other, which the event loop reaches by its address.

In a plain model, everyone in a compartment is alike. It never runs `personal_hazards.py` or `personal_memory.py`, and
so does not wait for them to be compiled.
"""

from numba import typeof, types

from opioidsim.core.compile.cache import load_kernel, loaded_kernel
from opioidsim.core.compile.numba_tools import FLOATS
from opioidsim.core.compile.references import Reference

from . import personal_hazards, personal_memory
from .state import World, as_index

_EXPORTS = """\
@exported(INTEGER(WORLD))
def reschedule_stale(world):
    return personal_hazards.reschedule_stale(world)

@exported(INTEGER(WORLD, INTEGER, INTEGER, FLOATS))
def accept_candidate(world, slot, channel, shared):
    return personal_hazards.accept_candidate(world, slot, channel, shared)

@exported(INTEGER(WORLD, INTEGER, INTEGER))
def note_transition(world, slot, transition):
    personal_memory.note_transition(world, as_index(slot), as_index(transition))
    return 0
"""


def compile_personal_kernels(world: World) -> dict[str, int]:
    """Return the addresses of the three functions above, by their fields in the STATE record. Any world will do."""
    module = loaded_kernel(_EXPORTS)
    if module is None:  # finding the world's type is slow, so it is done only the first time
        module = load_kernel(
            _EXPORTS,
            personal_hazards=personal_hazards,
            personal_memory=personal_memory,
            as_index=as_index,
            WORLD=Reference(typeof(world)),
            INTEGER=types.int64,
            FLOATS=FLOATS,
        )
    return {name: getattr(module, name).address for name in ("reschedule_stale", "accept_candidate", "note_transition")}
