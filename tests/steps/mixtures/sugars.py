"""The real sugar wells, prepared as a user would."""

import numpy as np
import xarray as xr


def load_sugars(data):
    """All wells on 400 to 1600 1/cm with `known` shares and their `count`, the references, and water."""
    stored = np.load(data / "raman/sugars/high_snr.npz")
    volumes, names = stored["volume_ul"][:, :4], stored["components"][:4]
    ds = xr.Dataset(
        {
            "signal": (("spectrum", "raman_shift"), stored["counts"]),
            "known": (("spectrum", "compound"), volumes / np.maximum(volumes.sum(axis=1, keepdims=True), 1)),
        },
        {
            "raman_shift": stored["shift_cm1"],
            "compound": names,
            "well": ("spectrum", stored["well"]),
            "round": ("spectrum", stored["round"]),
            "count": ("spectrum", (volumes > 0).sum(axis=1)),
        },
    ).hs.trim((400, 1600))
    water = ds.signal[ds["count"] == 0].median("spectrum")
    stocks = {
        name: ds.signal[volumes[:, i] == 375].median("spectrum") - water
        for i, name in enumerate(names.tolist())
    }
    return ds, stocks, water
