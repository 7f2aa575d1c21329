from .formats.cycler.opening import open_cycler_log as open_cycler_log
from .opening import open_dataset as open_dataset
from .opening import open_datatree as open_datatree
from .registry import register_reader as register_reader
from .saving import save as save
from .verifying import verify as verify
