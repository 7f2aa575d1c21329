"""The one place that says how kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])

# Lets sums vectorise. The flags that would drop checks for NaN and infinity are left out.
_REORDERED = {"reassoc", "contract", "nsz"}


def kernel(function: F) -> F:
    """Serial, without the GIL, and with IEEE arithmetic in the order written. Division by zero gives inf."""
    return _compiled(function)


def vector_kernel(function: F) -> F:
    """As `kernel`, but sums may be reordered and fused."""
    return _compiled(function, fastmath=_REORDERED)


def inner_kernel(function: F) -> F:
    """As `vector_kernel`, but only kernels may call it, and it cannot make arrays.

    Without wrappers and reference counts it compiles sooner, and costs less to call. It must not return an
    array either, not even a view: the caller would free memory that it does not own.
    """
    options: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return cast(F, numba.njit(function, fastmath=_REORDERED, error_model="numpy", **options))


def inline(function: F) -> F:
    """A small helper that is compiled into each kernel that calls it."""
    return cast(F, numba.njit(function, inline="always", error_model="numpy"))


def _compiled(function: F, **options: Any) -> F:
    options |= {"nogil": True, "error_model": "numpy"}
    # Numba's cache does not record bounds checking, so checked code neither reads nor fills it.
    cache = not numba.config.BOUNDSCHECK  # type: ignore[attr-defined]
    try:
        return cast(F, numba.njit(function, cache=cache, **options))
    except RuntimeError:  # no folder is writable
        return cast(F, numba.njit(function, **options))
