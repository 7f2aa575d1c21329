"""Stacks in HDF5 and other beamline containers."""

# Format name to module, in the order of sniffing.
READERS: dict[str, str] = {
    "mistral": "hyperspec.io.stacks.mistral",
    "fxi": "hyperspec.io.stacks.fxi",
    "exchange": "hyperspec.io.stacks.exchange",
    "nxstxm": "hyperspec.io.stacks.nxstxm",
    "ncb": "hyperspec.io.stacks.ncb",
    "mrc": "hyperspec.io.stacks.mrc",
    "hdf5": "hyperspec.io.stacks.any_hdf5",
    "export": "hyperspec.io.export.reading",
}
