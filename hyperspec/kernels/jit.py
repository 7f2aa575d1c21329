"""The one place that says how kernels are compiled."""

from collections.abc import Callable
from typing import Any, ClassVar, TypeVar, cast

import numba
from llvmlite.binding import Linkage
from numba.core.compiler import Compiler

F = TypeVar("F", bound=Callable[..., Any])

# Lets sums vectorise. The flags that would drop checks for NaN and infinity are left out.
_REORDERED = {"reassoc", "contract", "nsz"}


def kernel(function: F) -> F:
    """Serial, without the GIL, and with IEEE arithmetic in the order written. Division by zero gives inf."""
    return _compiled(function, fastmath=False)  # left unset, it would be that of the first caller


def vector_kernel(function: F) -> F:
    """As `kernel`, but sums may be reordered and fused."""
    return _compiled(function, fastmath=_REORDERED)


def inner_kernel(function: F) -> F:
    """As `vector_kernel`, but only kernels may call it, and it cannot make arrays.

    Without wrappers and reference counts it compiles sooner, and costs less to call. It must not return an
    array either, not even a view: the caller would free memory that it does not own.
    """
    options: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    options["pipeline_class"] = _OwnHelpers
    return cast(F, numba.njit(function, fastmath=_REORDERED, error_model="numpy", **options))


def inline(function: F) -> F:
    """A small helper that is compiled into each kernel that calls it."""
    return cast(F, numba.njit(function, inline="always", error_model="numpy"))


class _OwnHelpers(Compiler):
    """Keeps Numba's compiled helpers, such as the one for `x**2`, apart for each kind of kernel.

    Left alone, a helper has the arithmetic of whichever function needed it first. The last digits of a
    result then depend on what the process had compiled before.
    """

    _helpers: ClassVar[dict[tuple[bool, bool], dict[Any, Any]]] = {}

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        kind = bool(self.state.flags.fastmath), self.state.flags.nrt
        self.state.targetctx.cached_internal_func = self._helpers.setdefault(kind, {})


class _SelfContained(_OwnHelpers):
    """Gives a kernel private copies of the functions that it calls.

    Left alone, a kernel that has just been compiled calls the copies that were compiled before it, and one
    from the cache calls its own, which were optimised again. Reordered sums then differ in their last digits
    between a first run and later ones.
    """

    def compile_extra(self, function: Any) -> Any:
        library = self.state.library = self.state.targetctx.codegen().create_library(function.__qualname__)
        library.enable_object_caching()
        optimise = getattr(library, "_optimize_final_module", None)

        def optimise_privately() -> None:
            for linked in library._final_module.functions:
                if linked.name.startswith("_ZN") and linked.linkage == Linkage.linkonce_odr:
                    linked.linkage = Linkage.internal
            optimise()  # type: ignore[misc]

        library._optimize_final_module = optimise_privately  # a later Numba may never call it, which is safe
        return super().compile_extra(function)


def _compiled(function: F, **options: Any) -> F:
    options |= {"nogil": True, "error_model": "numpy", "pipeline_class": _SelfContained}
    # Numba's cache does not record bounds checking, so checked code neither reads nor fills it.
    cache = not numba.config.BOUNDSCHECK  # type: ignore[attr-defined]
    try:
        return cast(F, numba.njit(function, cache=cache, **options))
    except RuntimeError:  # no folder is writable
        return cast(F, numba.njit(function, **options))
