"""WITec projects (`.wip`) and data files (`.wid`), through witio."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from hyperspec.errors import import_extra
from hyperspec.io.assembly import datasets
from hyperspec.io.containers.parsing import MAX_NESTING, Binary, check, reads
from hyperspec.io.formats.optical.witec_mat import AXES


def sniff(path: Path, head: bytes) -> bool:
    return head.startswith((b"WIT_PRCT", b"WIT_DATA", b"WIT_PR06", b"WIT_DA06"))


@reads("a WITec project")
def read_regions(path: Path) -> dict[str, xr.Dataset]:
    witio = import_extra("witio", "vendor", "Reading a WITec project")
    file = Binary(path)
    _check_tag(file, 8, file.size, 1)
    return datasets.name_regions(
        (graph.caption or "", _measurement(graph))
        for graph in witio.read(path).find("TDGraph")
        if _is_spectral(graph)
    )


def _check_tag(file: Binary, offset: int, limit: int, depth: int) -> int:
    """Where a tag ends. witio follows offsets unchecked, in circles too, and takes a cut tree as whole."""
    check(depth <= MAX_NESTING, f"its tags are nested more than {MAX_NESTING} deep")
    header = offset + 4 + file.number("I", offset, "a tag")
    kind, start, end = file.fields("IQQ", header, "a tag")
    file.need(start, end - start, "a tag")
    check(start == header + 20 and end <= limit, f"the tag at byte {offset} is damaged")
    while kind == 0 and start < end:
        start = _check_tag(file, start, end, depth + 1)
    return end


def _follow_link(graph: Any, key: str) -> Any:
    tag = graph.payload.find(key)
    return None if tag is None else graph.project.find_by_id(tag.scalar())


def _is_spectral(graph: Any) -> bool:
    """Histograms and cross sections are graphs too."""
    links = (_follow_link(graph, key) for key in ("XTransformationID", "XInterpretationID"))
    return any(link is not None and link.class_name.startswith("TDSpectral") for link in links)


def _measurement(graph: Any) -> xr.Dataset:
    cube = graph.array().transpose(1, 0, 2)  # first, as it checks the declared sizes against the data
    check(cube.size, f"{graph.caption!r} holds no points")
    positions, units = graph.x_axis()
    if units not in AXES:
        positions, units = graph.x_axis("nm")
    axis = AXES.get(units, datasets.CHANNEL)
    light, counts = _follow_link(graph, "XInterpretationID"), _follow_link(graph, "ZInterpretationID")
    ds = datasets.spectra(
        cube.reshape(-1, cube.shape[2]).astype(np.result_type(cube.dtype, np.float32)),
        positions,
        axis,
        datasets.intensity_in(_setting(counts, "UnitName") or ""),
        technique="raman" if axis == datasets.RAMAN_SHIFT else "",
        laser_wavelength=datasets.positive_or_nan(_setting(light, "ExcitationWaveLength") or 0),
    )
    return _place_spectra(
        ds,
        _follow_link(graph, "SpaceTransformationID"),
        _follow_link(graph, "SecondaryTransformationID"),
        cube.shape[:2],
    )


def _setting(entry: Any, key: str) -> Any:
    tag = None if entry is None or entry.payload is None else entry.payload.find(key)
    return None if tag is None else tag.scalar()


def _place_spectra(ds: xr.Dataset, space: Any, secondary: Any, shape: tuple[int, int]) -> xr.Dataset:
    """A series keeps its times in the transformation that a map keeps its positions in, or in a second."""
    rows, columns = np.indices(shape).reshape(2, -1)
    along = {}
    for series in (space, secondary):
        if series is not None and series.class_name in ("TDLinearTransformation", "TDLUTTransformation"):
            steps, units = series.apply_transform(columns)
            times = datasets.time_coordinate(steps, units)
            along["time" if times.attrs["units"] == "s" else "step"] = times
    if space is None or space.class_name != "TDSpaceTransformation":
        if min(shape) > 1:
            along |= {
                name: datasets.position_coordinate(name, i, "pixel")
                for name, i in (("y", rows), ("x", columns))
            }
        return datasets.arrange_spectra(ds, along)
    places = space.apply_space_transform(np.stack([columns, rows, 0 * rows], axis=-1))[0].round(9)
    if along and not np.ptp(places[:, 1:], axis=0).any():  # a series stays at its first place
        places = places[[0] * len(places)]
    stage = {name: datasets.position_coordinate(name, places[:, i]) for i, name in enumerate("xyz")}
    if min(shape) > 1 and np.unique(places[:, 0]).size * np.unique(places[:, 1]).size != len(places):
        # A turned or upright scan: x and y run along its own edges.
        along |= {f"stage_{name}": values for name, values in stage.items()}
        x_step, y_step = np.linalg.norm(places[[1, shape[1]]] - places[0], axis=1)
        stage = {
            "x": datasets.position_coordinate("x", columns * x_step),
            "y": datasets.position_coordinate("y", rows * y_step),
        }
    elif not np.ptp(places[:, 2]):
        ds = ds.assign_coords(z=stage.pop("z")[0])
    return datasets.arrange_spectra(ds, along | stage)
