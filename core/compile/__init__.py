"""Turn a model's rates into machine code with Numba, and keep that code for later runs.

A *kernel* is a function that Numba has compiled. The fast engines spend nearly all of their time in kernels. You do
not need this folder to understand any algorithm: the textbook engines run without compiling anything.

Read the modules in this order:

1. `codegen` writes an expression tree as lines of Python.
2. `rate_functions` wraps those lines in a function that gives all of a model's rates.
3. `numba_tools` has the decorators with which the engines define their kernels.
4. `cache` compiles generated source and keeps the machine code on disk.
5. `fingerprint` tells the cache when this package's source has changed.
6. `intrinsics` has the few operations that are written directly in LLVM's intermediate representation (IR).
7. `compilers` takes out of Numba's compiler the work that our kernels do not need.
8. `references` passes a named tuple of arrays between kernels as one pointer.

We rely on some parts of Numba that are private or low-level. They belong in this folder, so that it is the one place
to look when a new release of Numba breaks something:

- The options `_nrt`, `no_cpython_wrapper` and `no_cfunc_wrapper`, in `numba_tools`, make kernels faster to run and to
  compile.
- Numba's way of naming machine code after a function, in `numba_tools`, must not give two kernels one name.
- Numba's `.nbi` and `.nbc` cache files and its `config.CACHE_DIR`, in `cache`, let generated code be kept on disk.
- LLVM IR and Numba's layout of an array, in `intrinsics`, give operations for which Python has no spelling.
- Numba's `Compiler`, `JITCodeLibrary` and typing context, in `compilers`, and its data models, in `references`, make a
  first run more than twice as fast.
"""
