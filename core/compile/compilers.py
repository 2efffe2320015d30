"""Numba's compiler, adjusted so that the first run of an engine does not keep its user waiting.

Numba compiles a function in four stages:

1. It finds the type of every variable.
2. It translates the Python into LLVM's intermediate representation (IR), and links in the IR of all that it calls.
3. LLVM optimises the whole.
4. LLVM turns that into machine code.

So a kernel five calls deep would pass through stages 3 and 4 six times, once by itself and once inside each caller.
Only the last copy, inside the entry point, is ever run. `KernelCompiler` therefore stops after stage 2, and an entry
point's compiler takes the last two stages once for all of its kernels.

None of this changes what a kernel computes. Numba has no options for it, so the classes here override its private
methods. It keeps the IR of a function in an object that it calls a *library*.
"""

import contextlib
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any

import llvmlite.binding as llvm
from numba import types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.typed_passes import NopythonRewrites
from numba.core.untyped_passes import InlineClosureLikes

# These passes serve arithmetic on whole arrays, and functions that are defined inside others. A kernel has neither.
_NEEDLESS_PASSES = (NopythonRewrites, InlineClosureLikes)


def _pass_builder(codegen: Any, level: int) -> Any:
    """Set up LLVM's optimiser, at a level from 0 to 3, so that it neither unrolls nor vectorises a loop."""
    options = llvm.create_pipeline_tuning_options(speed_level=level)
    options.loop_unrolling = options.loop_vectorization = options.loop_interleaving = False
    return llvm.create_pass_builder(codegen._tm, options)  # `_tm` describes the target machine


class _KernelLibrary(JITCodeLibrary):
    """The IR of a kernel and of all that it calls, which can be linked into a caller but cannot be run."""

    def _optimize_functions(self, module: Any) -> None:
        """Tidy new IR lightly, so that callers have less to copy. Numba would do so with all of its passes."""
        module.data_layout = self._codegen._data_layout
        for function in module.functions:
            if not function.is_declaration:
                builder = _pass_builder(self._codegen, level=1)
                builder.getFunctionPassManager().run(function, builder)

    def _optimize_final_module(self) -> None:
        """Skip stage 3."""

    def _finalize_final_module(self) -> None:
        """Skip stage 4."""
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        """Give Numba's answer for a function that has no machine code."""
        self._ensure_finalized()
        return 0

    @property
    def codegen(self) -> Any:
        """Numba uses this to tell machine code where its Python objects are, and a kernel has neither."""
        return SimpleNamespace(set_env=lambda name, environment: None)


class _EntryLibrary(JITCodeLibrary):
    """The IR of an entry point, and of the wrapper that unpacks its arguments from Python objects."""

    def add_ir_module(self, ir_module: Any) -> None:
        """Leave the wrapper unoptimised. It is long, since there are many arrays, and runs only once for each call."""
        if ir_module.name == "wrapper":
            for function in ir_module.functions:
                if not function.is_declaration:
                    function.attributes.add("noinline")  # LLVM allows "optnone" only with this
                    function.attributes.add("optnone")
        super().add_ir_module(ir_module)


class _ShortLoopsLibrary(_EntryLibrary):
    """The same, for an entry point whose loops run over a few species or transitions."""

    def _optimize_final_module(self) -> None:
        """Take stage 3 without unrolling or vectorising, which would make four times the code and gain nothing."""
        builder = _pass_builder(self._codegen, level=3)
        builder.getModulePassManager().run(self._final_module, builder)


class KernelCompiler(Compiler):
    """Compiles a kernel as far as stage 2."""

    library_class: Any = _KernelLibrary

    def define_pipelines(self) -> list[Any]:
        """Give Numba our library in place of its own, and those of its passes that a kernel needs."""
        state = self.state
        state.library = self.library_class(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [(step, label) for step, label in pipeline.passes if step not in _NEEDLESS_PASSES]
        return [pipeline]


class EntryCompiler(KernelCompiler):
    """Compiles an entry point to machine code, and lets LLVM vectorise its loops."""

    library_class = _EntryLibrary

    def compile_extra(self, function: Any) -> Any:
        """Take all four stages. The kernels are compiled on the way, as stage 1 meets them."""
        with _remembering_signatures(self.state.typingctx):
            return super().compile_extra(function)


class ShortLoopsCompiler(EntryCompiler):
    """Compiles an entry point to machine code, and leaves its loops as they are written."""

    library_class = _ShortLoopsLibrary


def ignoring_constants(dispatcher: Any) -> Any:
    """Make a kernel take a constant such as 0 as it takes any integer, and return the kernel.

    Numba gives each constant a type of its own, and would compile the kernel again for every one that it is called
    with. That includes a variable which only starts at a constant.
    """
    compile_for = dispatcher.get_call_template

    def compile_for_any_integer(args: Any, keywords: Any) -> Any:
        general = [arg.literal_type if isinstance(arg, types.IntegerLiteral) else arg for arg in args]
        return compile_for(tuple(general), keywords)

    dispatcher.get_call_template = compile_for_any_integer
    return dispatcher


@contextlib.contextmanager
def _remembering_signatures(typing_context: Any) -> Iterator[None]:
    """Make stage 1 remember its answers. It would try all its rules for addition at every `+`, several times over.

    Numba compiles in one thread at a time, so no other function can meet the change before it is undone.
    """
    find_signature = typing_context.resolve_function_type
    known: dict[Any, Any] = {}

    def remembered_signature(function: Any, args: Any, keywords: Any) -> Any:
        if keywords or not all(isinstance(argument, types.Type) for argument in args):  # such as a constant slice
            return find_signature(function, args, keywords)
        key = (function, *args)
        if known.get(key) is None:
            known[key] = find_signature(function, args, keywords)
        return known[key]

    typing_context.resolve_function_type = remembered_signature
    try:
        yield
    finally:
        del typing_context.resolve_function_type
