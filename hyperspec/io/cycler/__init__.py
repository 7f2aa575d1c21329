"""Logs of battery cyclers and furnaces."""

from hyperspec.io.cycler.opening import open_cycler_log

__all__ = ["open_cycler_log"]
