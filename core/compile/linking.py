"""Make machine code only for an entry point, and not for each kernel that it calls.

Numba compiles a function in three stages. It translates the Python into LLVM's intermediate representation (IR), and
links in the IR of every function that it calls. LLVM then optimises the whole, and lastly turns it into machine code.
So a kernel five calls deep is optimised and turned into machine code six times, once for itself and once inside each
caller. Only the last copy, inside the entry point, is ever run.

`KernelCompiler` stops after the first stage. The IR waits until an entry point links it in, and is optimised there,
once. Numba has no option for this, so the classes here override private methods of its own.
"""

from types import SimpleNamespace
from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _LinkOnlyLibrary(JITCodeLibrary):  # type: ignore[misc]
    """The IR of a kernel and of all that it calls, which can be linked into a caller but cannot be run."""

    def _optimize_final_module(self) -> None:
        """Leave the optimising to the entry point."""

    def _finalize_final_module(self) -> None:
        """Finish without making machine code."""
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        """Give Numba's answer for a function that has no machine code."""
        self._ensure_finalized()
        return 0

    @property
    def codegen(self) -> Any:
        """Numba uses this to store the address of a kernel's Python objects in its machine code. It has neither."""
        return SimpleNamespace(set_env=lambda name, environment: None)


class KernelCompiler(Compiler):  # type: ignore[misc]
    """Numba's own compiler, except that it puts the IR in a `_LinkOnlyLibrary`."""

    def define_pipelines(self) -> Any:
        """Choose the library, just before Numba's usual passes run."""
        self.state.library = _LinkOnlyLibrary(self.state.targetctx.codegen(), self.state.func_id.func_qualname)
        return super().define_pipelines()
