"""The input of `info`, `convert` and `export`, which may also be a cycler's log."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import xarray as xr

from hyperspec.errors import HyperspecError, require

Result = TypeVar("Result")
_LOG_OPTIONS = ("columns", "units", "decimal", "date_order")


def spectra_or_log(
    source: str,
    options: Mapping[str, Any],
    as_spectra: Callable[[], Result],
    as_log: Callable[[xr.Dataset], Result],
) -> Result:
    """The result of `as_spectra`. Where that fails on a file with a log's headings, that of `as_log`."""
    try:
        return as_spectra()
    except HyperspecError:
        from hyperspec.io.formats.cycler.opening import is_log, open_cycler_log

        if not is_log(source):
            raise
    for name in options:
        require(name in _LOG_OPTIONS, f"{source} is a log, whose options are {', '.join(_LOG_OPTIONS)}.")
    return as_log(open_cycler_log(source, **options))
