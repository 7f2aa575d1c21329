"""A log's records, whatever file they came from, and the dataset that they make."""

import dataclasses

import numpy as np
import xarray as xr

from hyperspec.io.text.dates import seconds_since_first

_LONG_NAMES = {"cycle": "Cycle number", "step": "Step number"}


@dataclasses.dataclass
class Records:
    """`values` holds each quantity with its units."""

    time: np.ndarray
    values: dict[str, tuple[np.ndarray, str]]
    timestamps: np.ndarray | None = None
    utc: bool = False

    def to_dataset(self) -> xr.Dataset:
        coords = {"time": xr.Variable("time", self.time, {"units": "s", "long_name": "Elapsed time"})}
        if self.timestamps is not None:
            attrs = {"long_name": "Date and time", "time_zone": "UTC" if self.utc else "local"}
            coords["timestamp"] = xr.Variable("time", self.timestamps.astype("M8[ns]"), attrs)
        variables = {
            name: ("time", values, {"units": units, "long_name": _LONG_NAMES.get(name, name.capitalize())})
            for name, (values, units) in self.values.items()
        }
        return xr.Dataset(variables, coords)


def elapsed_from_steps(
    step_time: np.ndarray, step: np.ndarray | None, timestamps: np.ndarray | None
) -> np.ndarray:
    """Join times that restart at each step. Where the clock disagrees, as after a pause, it counts."""
    restarts = np.diff(step_time) < 0
    if step is not None:
        restarts |= np.nan_to_num(np.diff(step)) != 0
    joined = step_time + np.concatenate([[0], np.cumsum(np.where(restarts, step_time[:-1], 0))])
    if timestamps is None or np.isnat(timestamps).any():
        return joined
    clock = step_time[0] + seconds_since_first(timestamps)
    tick = 60 if (timestamps == timestamps.astype("M8[m]")).all() else 1
    agrees = np.abs(clock - joined).max() <= 2 * tick
    return joined if agrees or (np.diff(clock) < 0).any() else clock
