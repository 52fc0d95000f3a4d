"""The package's one way to compile a function."""

import contextlib
import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

# No "nnan" or "ninf": log space needs its infinities. No "reassoc" unless a kernel asks for it.
_SAFE_MATH = frozenset({"contract", "nsz"})
_PACKAGE = __name__.partition(".")[0]


@functools.cache
def _digest(path: str) -> str:
    return hashlib.sha256(Path(path).read_bytes()).hexdigest()


def source_files(function: Callable[..., Any]) -> set[str]:
    """The function's file, and the files of the kernels that its module can call."""
    files = {function.__code__.co_filename, __file__}
    for value in list(function.__globals__.values()):
        if getattr(type(value), "__module__", "").startswith("numba"):
            files |= getattr(value, "source_files", set())
            if str(getattr(value, "__module__", "")).startswith(_PACKAGE):
                files.add(value.__wrapped__.__code__.co_filename)
    return files


def cache_on_disk(compiled: Any, function: Callable[..., Any]) -> None:
    """Turn on Numba's cache, if any folder is writable, and make it notice edits to callees."""
    compiled.source_files = source_files(function)
    with contextlib.suppress(RuntimeError, OSError):
        compiled.enable_caching()
        # Numba alone looks at the function's own file, and would keep stale inlined code.
        stamp = sorted(_digest(path) for path in compiled.source_files)
        compiled._cache._cache_file._source_stamp = stamp


def kernel(
    function: Callable[..., Any] | None = None, *, reassociate: bool = False, **options: Any
) -> Any:
    """Compile lazily, without the GIL, with NumPy's division rules and a cache on disk.

    ``reassociate=True`` lets sums vectorise. Other options go to ``numba.njit``.
    """
    if function is None:
        return functools.partial(kernel, reassociate=reassociate, **options)
    flags = {*_SAFE_MATH, "reassoc"} if reassociate else set(_SAFE_MATH)
    compiled = numba.njit(
        nogil=True, error_model="numpy", fastmath=flags, no_cfunc_wrapper=True, **options
    )(function)
    cache_on_disk(compiled, function)
    return compiled


# For kernels that allocate nothing: without reference counts, views of arrays are free.
inner_kernel = functools.partial(kernel, _nrt=False)
