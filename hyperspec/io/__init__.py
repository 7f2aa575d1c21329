"""Reading and writing files."""

from typing import TYPE_CHECKING, Any

from hyperspec.io.opening import open_dataset, open_datatree
from hyperspec.io.registry import register_reader
from hyperspec.io.saving import save

if TYPE_CHECKING:
    from hyperspec.io.cycler import open_cycler_log

__all__ = ["open_cycler_log", "open_dataset", "open_datatree", "register_reader", "save"]


def __getattr__(name: str) -> Any:
    if name != "open_cycler_log":  # loaded on use, which keeps start-up short
        raise AttributeError(f"module 'hyperspec.io' has no attribute {name!r}")
    from hyperspec.io.cycler import open_cycler_log

    return open_cycler_log
