"""How kernels are compiled and cached. Every use of Numba beyond its documented interface is here.

``pyproject.toml`` bounds Numba's version for their sake. A cache that fails all the same only costs time.
"""

import inspect
import os
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import partial, wraps
from pathlib import Path
from typing import Any, NamedTuple

import llvmlite
import numba
import numpy as np
from numba import extending
from numba.core import caching, cgutils, compiler, serialize

from torchloop.kernels import cache
from torchloop.kernels.compile_policy import before_compiling

pack = cgutils.pack_array


def kernel(function: Callable[..., Any], allocates: bool = False) -> Any:
    """``numba.njit`` without the GIL, cached on disk. Division by zero gives inf or NaN, as in NumPy.

    One that allocates nothing needs no reference counts, so it compiles faster and shares arrays freely.
    """
    cache.track(function.__globals__)
    options: Any = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": allocates}
    compiled: Any = numba.njit(function, **options)
    compiled._cache = _DiskCache(function, allocates)
    return compiled


def subroutine(function: Callable[..., Any]) -> Any:
    """Compiled into the kernels that call it, and still a Python function."""
    cache.track(function.__globals__)
    return extending.register_jitable(_nrt=False, error_model="numpy")(function)


def unrollable(function: Callable[..., Any]) -> Any:
    """A subroutine that is copied to each call when its last argument, a tuple, is not empty.

    Constant sizes then unroll its loops. Otherwise one copy serves all calls, which compiles far sooner.
    """
    cache.track(function.__globals__)
    for is_copied in (False, True):

        def choose(*kinds: Any, is_copied: bool = is_copied) -> Any:
            return function if bool(len(kinds[-1])) == is_copied else None

        options: Any = {"_nrt": False, "error_model": "numpy", "forceinline": is_copied}
        extending.overload(function, jit_options=options, strict=False)(choose)
    return function


def intrinsic(function: Callable[..., Any]) -> Any:
    cache.track(inspect.unwrap(function).__globals__)
    return extending.intrinsic(function)


class Site(NamedTuple):
    """Where an instruction is being emitted."""

    context: Any
    builder: Any
    types: tuple[Any, ...]  # Numba's, of the arguments
    result: Any  # LLVM's type of the result


def instruction(signature_of: Callable[..., Any]) -> Callable[[Callable[..., Any]], Any]:
    """An intrinsic from its signature, given the arguments' types, and a function that emits its code.

    That function gets a ``Site`` and LLVM values: for an array its data pointer, and for a tuple a list.
    """

    def decorate(emit: Callable[..., Any]) -> Any:
        def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            site = Site(context, builder, signature.args, context.get_value_type(signature.return_type))
            return emit(site, *map(partial(_opened, site), signature.args, args))

        return intrinsic(wraps(emit)(lambda _, *kinds: (signature_of(*kinds), lower)))

    return decorate


def _opened(site: Site, kind: Any, value: Any) -> Any:
    if isinstance(kind, numba.types.UniTuple):
        return [_opened(site, kind.dtype, item) for item in cgutils.unpack_tuple(site.builder, value)]
    if isinstance(kind, numba.types.Array):
        return site.context.make_array(kind)(site.context, site.builder, value).data
    return value


def has_avx512(context: Any) -> bool:
    return "+avx512f" in context.codegen().magic_tuple()[2]


class _DiskCache(caching.NullCache):
    """In place of Numba's, which looks only at a kernel's own file. Any failure is a miss."""

    def __init__(self, function: Callable[..., Any], allocates: bool) -> None:
        self.function, self.allocates = function, allocates

    def _path(self, signature: Any, context: Any) -> Path:
        versions = sys.version, numba.__version__, llvmlite.__version__, np.__version__
        settings = {name: os.environ[name] for name in sorted(os.environ) if name.startswith("NUMBA_")}
        for harmless in ("NUMBA_CACHE_DIR", "NUMBA_NUM_THREADS"):
            settings.pop(harmless, None)
        code = (
            self.function.__module__,
            self.function.__qualname__,
            cache.fingerprint(self.function.__globals__),
        )
        key = code, [*map(_layout, signature)], context.codegen().magic_tuple(), versions, settings
        return cache.path_for(self.function.__name__, key, getattr(numba.config, "CACHE_DIR", ""))

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):
            stored = cache.read(self._path(signature, context))
            # This imports the whole compiler, and SciPy: most of a second, needed only for Numba's allocator.
            if self.allocates:
                context.refresh()
            return compiler.CompileResult._rebuild(context, *pickle.loads(stored))
        before_compiling(cache.folder(getattr(numba.config, "CACHE_DIR", "")))
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(Exception):
            if not result.library.has_dynamic_globals:
                cache.write(self._path(signature, result.target_context), serialize.dumps(result._reduce()))


def _layout(kind: Any) -> Any:
    """A named tuple's type is called the same whatever the order of its fields."""
    if hasattr(kind, "types"):
        return getattr(kind, "instance_class", None), getattr(kind, "fields", None), [*map(_layout, kind)]
    return str(kind)


cache.track(globals())
