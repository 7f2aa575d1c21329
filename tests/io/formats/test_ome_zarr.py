import numpy as np
import pytest
import zarr

import hyperspec
from hyperspec import HyperspecError

STACK = np.arange(3 * 4 * 5, dtype=np.uint16).reshape(3, 4, 5)
KINDS = {"t": "time", "c": "channel"}


def image(names="cyx", units=None, changes=(), path="0", **more):
    axes = [{"name": name, "type": KINDS.get(name, "space")} for name in names]
    axes = [axis | ({"unit": units[axis["name"]]} if axis["name"] in (units or {}) else {}) for axis in axes]
    return {"axes": axes, "datasets": [{"path": path, "coordinateTransformations": list(changes)}], **more}


def write(path, attrs, values=STACK, zarr_format=2):
    attrs = {"ome": {"version": "0.5", **attrs}} if zarr_format == 3 else attrs
    group = zarr.open_group(path, mode="w", zarr_format=zarr_format, attributes=attrs)
    if values is not None:
        group.create_array("0", data=values)
    return path


def labelled(*labels):
    return {"multiscales": [image()], "omero": {"channels": [{"label": label} for label in labels]}}


@pytest.mark.parametrize("version", ["0.4", "0.5"])
def test_what_the_library_writes(tmp_path, version):
    ngff = pytest.importorskip("ngff_zarr")
    units = {"y": "nanometer", "x": "nanometer"}
    source = ngff.to_ngff_image(STACK, "cyx", {"y": 20, "x": 40}, {"y": 1000, "x": 0}, axes_units=units)
    ngff.to_ome_zarr(tmp_path / "a.ome.zarr", ngff.to_multiscales(source, []), version=version)
    ds = hyperspec.open_dataset(tmp_path / "a.ome.zarr")
    assert ds.signal.dims == ("channel", "y", "x") and ds.signal.chunks and ds.x.units == "µm"
    np.testing.assert_array_equal(ds.signal, STACK)
    np.testing.assert_allclose(ds.y, [1, 1.02, 1.04, 1.06])
    np.testing.assert_allclose(ds.x, [0, 0.04, 0.08, 0.12, 0.16])


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_transformations_apply_in_order_and_padding_goes(tmp_path, zarr_format):
    own = [
        {"type": "scale", "scale": [1, 1, 5, 2, 2]},
        {"type": "translation", "translation": [0, 0, 0, 1, 0]},
    ]
    common = [{"type": "scale", "scale": [1, 1, 1, 10, 1]}]
    units = dict.fromkeys("zyx", "micrometer")
    attrs = {"multiscales": [image("tczyx", units, own, coordinateTransformations=common)]}
    ds = hyperspec.open_dataset(write(tmp_path / "a.zarr", attrs, STACK[None, None], zarr_format))
    assert ds.signal.dims == ("channel", "y", "x")
    assert ds.y.values.tolist() == [10, 30, 50, 70] and ds.z.values.tolist() == [0, 5, 10]


@pytest.mark.parametrize("axes", [{}, {"axes": list("tczyx")}])
def test_early_versions(tmp_path, axes):
    attrs = {"multiscales": [{"datasets": [{"path": "0"}], **axes}]}
    values = STACK.astype(">u2").reshape(1, 3, 1, 4, 5)
    ds = hyperspec.open_dataset(write(tmp_path / "a.zarr", attrs, values))
    assert ds.signal.dims == ("channel", "y", "x") and ds.x.units == "pixel"
    np.testing.assert_array_equal(ds.signal, STACK)


def test_energies_come_only_from_labels_that_state_them(tmp_path):
    ds = hyperspec.open_dataset(write(tmp_path / "a.zarr", labelled("708.5 eV", "709eV", "0.7101 keV")))
    assert ds.energy.values.tolist() == [708.5, 709, 710.1] and ds.energy.units == "eV"
    for labels in (["708", "709", "710"], ["708 eV", "709 eV", "DAPI"]):
        ds = hyperspec.open_dataset(write(tmp_path / "a.zarr", labelled(*labels)))
        assert "energy" not in ds.coords and ds.channel_name.values.tolist() == labels


def test_series_and_plates_are_regions(tmp_path):
    series = write(tmp_path / "a.zarr", {"bioformats2raw.layout": 3}, None)
    plate = write(tmp_path / "b.zarr", {"plate": {"wells": [{"path": "A/1"}]}}, None)
    write(plate / "A", {}, None)
    write(plate / "A/1", {"well": {"images": [{"path": "0"}, {"path": "1"}]}}, None)
    for number in range(2):
        for parent in (series, plate / "A/1"):
            write(parent / str(number), {"multiscales": [image()]}, STACK + number)
    assert list(hyperspec.open_datatree(series).children) == ["0", "1"]
    np.testing.assert_array_equal(hyperspec.open_dataset(series, region="1").signal, STACK + 1)
    np.testing.assert_array_equal(hyperspec.open_dataset(plate, region="A/1/1").signal, STACK + 1)


@pytest.mark.parametrize(
    "multiscales",
    [
        [],
        None,
        "text",
        [{}],
        [{"datasets": []}],
        [image("yx")],
        [image("yyx")],
        [image(path="gone")],
        [image(path="../a.zarr/0")],
        [image(changes=[{"type": "scale", "scale": [1, 1]}])],
        [image(changes=[{"type": "scale", "scale": [1, None, 1]}])],
        [image(changes=[{"type": "affine"}])],
        [image(coordinateSystems=[])],
    ],
)
def test_damaged_metadata(tmp_path, multiscales):
    with pytest.raises(HyperspecError, match="OME"):
        hyperspec.open_dataset(write(tmp_path / "a.zarr", {"multiscales": multiscales}))
