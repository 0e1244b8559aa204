"""Every use of a private or experimental name of PyTorch, each with a fallback for a release without it."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pkgutil import resolve_name
from typing import Any, TypeVar

import torch
from torch.autograd import forward_ad

T = TypeVar("T")


def _find(name: str, fallback: Any = None) -> Any:
    try:
        return resolve_name(name)
    except (ImportError, AttributeError):
        return fallback


# A wrong "yes" costs only a shortcut: an early check of values, or a warm start.
is_transformed = _find("torch:_C._functorch.is_functorch_wrapped_tensor", lambda tensor: True)
in_transform = _find("torch:_C._are_functorch_transforms_active", lambda: True)
# Without it, a function under vmap can return a result's tensors but not the whole result.
register_pytree_node = _find("torch.utils._pytree:register_pytree_node", lambda *_, **__: None)

_no_transforms = _find("torch:_C._DisableFuncTorch")
_force_keys = _find("torch:_C._ForceDispatchKeyGuard")
_included_keys = _find("torch:_C._dispatch_tls_local_include_set")
_excluded_keys = _find("torch:_C._dispatch_tls_local_exclude_set")
_python_key = _find("torch:_C.DispatchKey.Python")


def find_guard_scalar() -> Callable[[Any], Any]:
    """What makes the compiler specialise on a number. Finding it imports SymPy."""
    return _find("torch.fx.experimental.symbolic_shapes:guard_scalar", lambda number: type(number)(number))


def in_forward_mode() -> bool:
    if hasattr(forward_ad, "_current_level"):
        return forward_ad._current_level >= 0
    try:
        with forward_ad.dual_level():
            return False
    except RuntimeError:  # levels do not nest
        return True


def outside_transforms(function: Callable[[], T], outlives: bool = False) -> T:
    """Call it in no inference mode and no ``torch.func`` transform.

    If its result ``outlives`` the call, also outside the memory pool that torch.compile gives a thread while
    it warms up a CUDA graph, where anything but an output would be overwritten.
    """
    if _no_transforms is None or (outlives and torch.cuda.is_initialized()):
        return _on_new_thread(function)
    with torch.inference_mode(False), _no_transforms():
        return function()


def as_in_eager_mode(function: Callable[[], T]) -> T:
    """Call it with the dispatcher as a new thread has it."""
    if any(name is None for name in (_force_keys, _included_keys, _excluded_keys, _python_key)):
        return _on_new_thread(function)
    with torch.inference_mode(False), _force_keys(*_default_keys()):
        return function()


@cache
def _default_keys() -> tuple[Any, Any]:
    return _on_new_thread(lambda: (_included_keys(), _excluded_keys().add(_python_key)))


def _on_new_thread(function: Callable[[], T]) -> T:
    """PyTorch's modes belong to a thread. So does the CUDA stream, which has to carry over."""
    stream = torch.cuda.current_stream() if torch.cuda.is_initialized() else None
    with ThreadPoolExecutor(1, initializer=lambda: stream and torch.cuda.set_stream(stream)) as pool:
        return pool.submit(function).result()
