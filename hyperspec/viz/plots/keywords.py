"""Plots call the variable that they draw `name`, where steps say `of`. Either word will do."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar

from hyperspec.errors import require

Plot = TypeVar("Plot")


def accept_of(plot: Callable[..., Plot]) -> Callable[..., Plot]:
    """Give a plot the keyword `of`, as another word for its parameter `name`."""
    signature = inspect.signature(plot)

    @functools.wraps(plot)
    def plot_with_of(*args: Any, of: str | None = None, **kwargs: Any) -> Plot:
        if of is None:
            return plot(*args, **kwargs)
        call = signature.bind_partial(*args, **kwargs)
        name = call.arguments.get("name")
        require(
            name is None, f"{plot.__name__} got name={name!r} and of={of!r}, which mean the same. Give one."
        )
        call.arguments["name"] = of
        return plot(*call.args, **call.kwargs)

    keyword = inspect.Parameter("of", inspect.Parameter.KEYWORD_ONLY, default=None, annotation=str | None)
    parameters = [*signature.parameters.values(), keyword]
    plot_with_of.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    return plot_with_of
