"""Put a cycler or temperature log beside a series, by time."""

import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from hyperspec.errors import HyperspecError, require, suggest, warn
from hyperspec.model import find_spectral_dim, units_of
from hyperspec.steps.registry import step
from hyperspec.units import conversion_factor

_COUNTERS = ("cycle", "step")
_SECOND = np.timedelta64(1, "s")


@step(per_spectrum=lambda arguments: arguments.get("interval") is None, keeps_signal=True)
def join_log(
    ds: xr.Dataset,
    log: str | Path | xr.Dataset,
    *,
    time: str | None = None,
    interval: float | None = None,
    start: Any = None,
    offset: float = 0.0,
    variables: Sequence[str] | None = None,
    max_gap: float | None = None,
    prefix: str = "",
    log_options: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Interpolate a log onto the series' times, as coordinates. Outside the log they are NaN.

    Dates are matched where both have them. Otherwise both count elapsed time from the same moment.
    Counters (`cycle`, `step` and other whole numbers) keep their last value and are not interpolated.

    Parameters
    ----------
    log
        A Dataset with variables over `time`, or a path that `open_cycler_log` or xarray reads.
    time
        The series' coordinate to go by; by default `timestamp`, or else `time`.
    interval
        Seconds from one spectrum to the next, for a series without times. With `time`, such as "number",
        the seconds for each count of that coordinate. The first spectrum is at zero.
    start
        The date and time at which the series' elapsed time is zero, such as "2025-07-02 19:05".
    offset
        Seconds to add to the series' times to get the log's: 600 if the log began ten minutes earlier.
    variables
        What to take of the log; by default all its numbers.
    max_gap
        Gives NaN between two records that are more than this many seconds apart.
    prefix
        Goes before each new name, to tell two logs apart.
    log_options
        Arguments of `open_cycler_log`, such as `{"units": {"time": "h"}}`.
    """
    require(math.isfinite(offset), f"offset must be a finite number of seconds, not {offset}.")
    require(max_gap is None or max_gap > 0, f"max_gap must be above zero, not {max_gap}.")
    records = _open_log(log, log_options or {})
    dates = next((records[key] for key in ("timestamp", "time") if _is_date(records.get(key))), None)
    clock = _series_clock(ds, time, interval, prefer_dates=dates is not None and start is None)
    if interval is not None and "time" not in ds.variables:
        ds = ds.assign_coords(time=clock.variable)
    at, known = _common_seconds(clock, records["time"], dates, start, offset)
    dated = np.isfinite(known)
    require(dated.any(), "The log has no times. Check that it is whole.")
    require(
        (np.diff(known[dated]) >= 0).all(),
        "The log's times run backwards somewhere. Sort it with log.sortby('time'), or, if its clock was put "
        "back, join by elapsed time with time='time' and an offset.",
    )
    first, last = known[dated][[0, -1]]
    if not ((at >= first) & (at <= last)).any():
        warn(
            f"No spectrum lies within the log, which covers {first:g} to {last:g} s; the first is at "
            f"{at.flat[0]:g} s. Check offset, the units and the time zones."
        )
    joined = {}
    for name in _variables_to_join(records, variables):
        label, source = prefix + name, records[name]
        require(label not in ds.variables and label not in ds.dims, f"{label!r} is taken. Give a prefix.")
        held = name in _COUNTERS or (source.dtype.kind != "f" and units_of(source) == "1")
        held &= name not in ("voltage", "current", "temperature")
        values = _sample_log(at, known, source.values.astype(float), held, max_gap or math.inf)
        attrs = {"units": units_of(source), "long_name": source.attrs.get("long_name", name)}
        joined[label] = xr.Variable(clock.dims, values, attrs)
    return ds.assign_coords(joined)


def _open_log(log: Any, options: Mapping[str, Any]) -> xr.Dataset:
    from hyperspec.io.formats.cycler.opening import open_cycler_log

    is_path = isinstance(log, str | os.PathLike)
    if is_path and Path(log).suffix not in (".zarr", ".nc"):
        known = open_cycler_log.__kwdefaults__ or {}
        for key in options:
            require(key in known, f"log_options has no {key!r}. {suggest(key, known)}")
        return open_cycler_log(log, **options)
    require(not options, "log_options is for a cycler's own file. Leave it out.")
    if is_path:
        try:
            log = xr.load_dataset(log, engine="zarr" if Path(log).suffix == ".zarr" else "netcdf4")
        except (OSError, ValueError) as error:
            raise HyperspecError(f"Cannot read the log {log}: {error}. Check the path.") from None
    if isinstance(log, xr.DataArray):
        log = log.to_dataset(name=log.name or "log")
    require(
        isinstance(log, xr.Dataset) and "time" in log.variables and log["time"].ndim == 1,
        "log must be a path, or a Dataset with a coordinate 'time' and variables along it.",
    )
    return log


def _is_date(array: xr.DataArray | None) -> bool:
    return array is not None and array.dtype.kind == "M"


def _series_clock(
    ds: xr.Dataset, time: str | None, interval: float | None, prefer_dates: bool
) -> xr.DataArray:
    require(time is None or time in ds.variables, f"The series has no {time!r}. {suggest(time, ds.coords)}")
    if interval is None:
        names = ("timestamp", "time") if prefer_dates else ("time", "timestamp")
        time = time or next((name for name in names if name in ds.variables), None)
        require(
            time, "The series has no 'time' or 'timestamp'. Name its times with time=, or give interval=."
        )
        return ds[time]
    require(0 < interval < math.inf, f"interval must be a number of seconds above zero, not {interval}.")
    if time is None:
        table = ds.get("signal", ds.get("fit_status"))
        dims = [] if table is None else [dim for dim in table.dims if dim != find_spectral_dim(table)]
        require(len(dims) == 1, "interval needs to know what counts the spectra. Name it with time=.")
        counts = xr.DataArray(np.arange(ds.sizes[dims[0]]), dims=dims)
    else:
        require(ds[time].dtype.kind in "iuf", f"With interval, {time!r} must hold plain numbers.")
        counts = ds[time] - ds[time].min()
    return xr.DataArray(counts.values * interval, dims=counts.dims, attrs={"units": "s", "long_name": "Time"})


def _common_seconds(
    clock: xr.DataArray, elapsed: xr.DataArray, dates: xr.DataArray | None, start: Any, offset: float
) -> tuple[np.ndarray, np.ndarray]:
    """The times of the series and of the log, in seconds on the log's clock."""
    if start is None and not (_is_date(clock) and dates is not None):
        return _seconds(clock) + offset, _seconds(elapsed)
    if dates is None:
        raise HyperspecError("start needs a log with dates, and this one has none. Give offset instead.")
    zone = clock.attrs.get("time_zone", "local")
    if offset == 0 and dates.attrs.get("time_zone", zone) != zone:
        warn(
            f"The log's dates are {dates.attrs['time_zone']} time and the series' are taken as {zone} time. "
            "If the two differ, give the difference as offset."
        )
    origin = np.nanmin(dates.values)
    if start is None:
        return (clock.values - origin) / _SECOND + offset, _seconds(dates)
    require(
        not _is_date(clock), "The series has dates of its own. Leave start out, and correct them by offset."
    )
    try:
        begun = np.datetime64(str(start))
    except ValueError:
        begun = np.datetime64("NaT", "s")
    require(
        not np.isnat(begun) and "-" in str(start), f"start must be like '2025-07-02 19:05', not {start!r}."
    )
    return _seconds(clock) + (begun - origin) / _SECOND + offset, _seconds(dates)


def _seconds(times: xr.DataArray) -> np.ndarray:
    """Elapsed seconds. Dates count from the earliest, and numbers without units are seconds."""
    values, units = times.values, str(times.attrs.get("units", "s"))
    if values.dtype.kind in "mM":
        return np.asarray((values - np.nanmin(values) if _is_date(times) else values) / _SECOND)
    to_seconds = conversion_factor(units, "s")
    require(
        values.dtype.kind in "iuf" and to_seconds is not None,
        f"{times.name!r} is no time: it holds {values.dtype} in {units!r}. Set its units attribute to "
        "s, min or h, or give interval if it counts spectra.",
    )
    return np.asarray(values.astype(float) * to_seconds)


def _variables_to_join(records: xr.Dataset, variables: Sequence[str] | None) -> list[str]:
    numeric = [
        str(name)
        for name, variable in records.data_vars.items()
        if variable.dims == records["time"].dims and variable.dtype.kind in "iufb" and name != "time"
    ]
    for name in variables or ():
        require(name in numeric, f"The log has no {name!r} over time. {suggest(name, numeric)}")
    chosen = numeric if variables is None else list(variables)
    require(chosen, "There is nothing to join. The log needs variables of numbers over time.")
    return chosen


def _sample_log(
    at: np.ndarray, times: np.ndarray, values: np.ndarray, held: bool, max_gap: float
) -> np.ndarray:
    usable = np.isfinite(times) & np.isfinite(values)
    times, values = times[usable], values[usable]
    if not times.size:
        return np.full(at.shape, np.nan)
    before = np.maximum(np.searchsorted(times, at, "right") - 1, 0)
    gap = np.where(times[before] == at, 0, np.diff(times, append=np.inf)[before])
    inside = (at >= times[0]) & (at <= times[-1]) & (gap <= max_gap)
    return np.where(inside, values[before] if held else np.interp(at, times, values), np.nan)
