"""Stacks in HDF5 and other beamline containers."""

# Format name to module, in the order of sniffing.
READERS: dict[str, str] = {"export": "hyperspec.io.export.reading"}
