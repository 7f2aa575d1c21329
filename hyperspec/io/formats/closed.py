"""Formats with no usable open description: recognised, so that the error can say which export to make."""

from pathlib import Path

import xarray as xr

from hyperspec.errors import HyperspecError
from hyperspec.io.sniffing import head_of

_ADVICE = {
    b"LabSpec6": "a LabSpec 6 file (.l6s, .l6m). In LabSpec, export it with Save As, as text (.txt) or .xml",
    b"NGSNextGen": "a LabSpec 5 file (.ngs, .ngc). In LabSpec, export it with Save As, as text (.txt)",
    b"BIO-LOGIC MODULAR FILE": (
        "a BioLogic .mpr file. In EC-Lab, export it as text (.mpt), and open that with open_cycler_log"
    ),
    b"Spectral Exte File": "an OMNIC series or map (.srs, .map). In OMNIC, save its spectra as .spa",
}


def sniff(path: Path, head: bytes) -> bool:
    return b"\0" in head and _advice(head) is not None


def read_regions(path: Path) -> dict[str, xr.Dataset]:
    raise HyperspecError(
        f"hyperspec cannot read {path}, which is {_advice(head_of(path))}. "
        "Where the exports lie in the same folder, open them with a pattern such as *.txt."
    )


def _advice(head: bytes) -> str | None:
    return next((advice for signature, advice in _ADVICE.items() if signature in head[:32]), None)
