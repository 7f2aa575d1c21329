"""Reading and writing files."""

from hyperspec.io.opening import open_dataset, open_datatree
from hyperspec.io.registry import register_reader
from hyperspec.io.saving import save

__all__ = ["open_dataset", "open_datatree", "register_reader", "save"]
