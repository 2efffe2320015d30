"""Compile generated source with Numba, and keep the machine code on disk.

Compiling takes seconds, and loading the result takes milliseconds. Numba has a cache, but it needs a source file, it
looks only at that one file to see whether its code is stale, and it has no defence against a damaged entry. So
`load_kernel` wraps it:

1. It names the entry by a digest of the kernel's source, of every module of this package, and of the compiler and the
   processor. No upgrade or edit can then be served code that was compiled before it.
2. It unpacks the entry, if there is an intact one, into a private temporary folder.
3. It writes the source into that folder and imports it. Numba finds its cache files there, or else compiles.
4. If Numba had to compile, it packs the new cache files into one zip file, and renames that into place.

So processes may share the cache, a damaged entry is compiled again, and a folder that cannot be written costs only
time. The price is that we depend on where Numba puts its `.nbi` (index) and `.nbc` (code) files.
"""

import contextlib
import functools
import hashlib
import importlib.util
import os
import shutil
import sys
import tempfile
import threading
import zipfile
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import platformdirs

from opioidsim.core.errors import StorageError
from opioidsim.core.machine import without_garbage_collection
from opioidsim.core.parallel import interruptibly

from .fingerprint import fingerprint

# Numba takes its cache files as stale if the source's modification time has changed, so we always set the same one.
_SOURCE_MODIFIED = 1_600_000_000
_lock = threading.Lock()
_loaded: dict[str, ModuleType] = {}  # by source


def cache_folder() -> Path:
    """Return the folder in which compiled kernels are kept. It is safe to delete."""
    chosen = os.environ.get("OPIOIDSIM_CACHE")
    return Path(chosen) if chosen else platformdirs.user_cache_path("opioidsim")


def loaded_kernel(source: str) -> ModuleType | None:
    """Return the module that was made from `source`, if this process already has it."""
    return _loaded.get(source)


def load_kernel(source: str, **names: Any) -> ModuleType:
    """Import `source` as a module, with `names` as extra globals. It must compile its functions as it defines them."""
    if source not in _loaded:
        interruptibly(lambda: _load(source, names))
    return _loaded[source]


@functools.cache
def _environment() -> bytes:
    """Describe what shapes the machine code from outside this package: the compiler, its settings, the processor."""
    import llvmlite
    import llvmlite.binding as llvm
    import numba
    import numpy

    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot tell on some platforms
        features = ""
    settings = sorted((name, value) for name, value in os.environ.items() if name.startswith("NUMBA_"))
    versions = (sys.version, sys.platform, numba.__version__, llvmlite.__version__, numpy.__version__)
    return repr((versions, llvm.get_host_cpu_name(), features, settings)).encode()


def _load(source: str, names: dict[str, Any]) -> None:
    """Take the four steps at the top of this module, and add the result to `_loaded`."""
    with _lock:
        if source in _loaded:  # another thread loaded it while this one waited
            return
        package_digest = fingerprint()
        key = hashlib.sha256(_environment() + (package_digest or b"") + source.encode()).hexdigest()[:32]
        entry = cache_folder() / f"{key}.zip"
        with _private_folder() as folder:
            compiled = folder / "__pycache__"
            was_cached = package_digest is not None and _unpack(entry, compiled)
            module = _import(folder / f"opioidsim_kernel_{key}.py", source, names)
            # The fingerprint is taken again, since the package may have been edited during the compiling.
            if not was_cached and fingerprint() is not None:
                _pack(compiled, entry)
        _loaded[source] = module


@contextlib.contextmanager
def _private_folder() -> Iterator[Path]:
    """Make a temporary folder in one try, and remove it afterwards.

    On Windows, `tempfile` takes a refusal for a clash of names, and tries other names without end
    (python/cpython#66305).
    """
    try:
        folder = Path(tempfile.gettempdir(), f"opioidsim-{os.urandom(12).hex()}")
        folder.mkdir(mode=0o700)
    except OSError as error:
        raise StorageError(
            f"Compiling needs a temporary folder, and none can be made ({error.strerror}). "
            "Set TMPDIR to a folder that you can write to."
        ) from None
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _import(path: Path, source: str, names: dict[str, Any]) -> ModuleType:
    """Write `source` at `path` and run it as a module, with Numba's cache files in the `__pycache__` beside it."""
    import numba

    from .numba_tools import NAMESPACE

    path.write_text(source, encoding="utf-8")
    os.utime(path, (_SOURCE_MODIFIED, _SOURCE_MODIFIED))
    spec = importlib.util.spec_from_file_location(path.stem, path)
    assert spec is not None and spec.loader is not None
    module = importlib.util.module_from_spec(spec)
    sys.modules[path.stem] = module  # Numba looks a module up by name when it loads cached code
    vars(module).update(NAMESPACE, **names)
    # A user's NUMBA_CACHE_DIR would send the cache files where `_pack` cannot find them.
    users_cache_dir = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = ""
    try:
        with without_garbage_collection():
            spec.loader.exec_module(module)
    finally:
        numba.config.CACHE_DIR = users_cache_dir
    return module


def _unpack(entry: Path, folder: Path) -> bool:
    """Unpack a cache entry into a new folder. Return False, and make nothing, if it is missing or damaged."""
    try:
        with zipfile.ZipFile(entry) as archive:
            files = {Path(name).name: archive.read(name) for name in archive.namelist()}
            if archive.comment != _digest(files):
                return False
    except Exception:  # zipfile meets damage with many kinds of error
        return False
    folder.mkdir()
    for name, content in files.items():
        (folder / name).write_bytes(content)
    return True


def _digest(files: dict[str, bytes]) -> bytes:
    """A checksum of the files and their names, which an entry carries as its zip comment."""
    parts = (name.encode() + content for name, content in sorted(files.items()))
    return hashlib.sha256(b"".join(parts)).hexdigest().encode()


def _pack(folder: Path, entry: Path) -> None:
    """Store the cache files in `folder` as one entry. Failing to do so is no error, since it only costs time."""
    files = {path.name: path.read_bytes() for path in folder.glob("*.nb[ci]")}
    draft = entry.with_suffix(f".{os.urandom(8).hex()}.part")
    try:
        entry.parent.mkdir(parents=True, exist_ok=True)
        with zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in files.items():
                archive.writestr(name, content)
            archive.comment = _digest(files)
        draft.replace(entry)
    except OSError:
        with contextlib.suppress(OSError):
            draft.unlink()
