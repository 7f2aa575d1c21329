"""The CRC-32C that ends each chunk file, as Zarr's codec of that name writes it."""

import google_crc32c

from hyperspec.errors import HyperspecError
from hyperspec.places import Place

_NAMED_FAULTS = 20
_CHECKSUM_BYTES = 4
_WITH_OWN_CHECKSUM = 0x48674BC7  # the CRC-32C of any bytes that are followed by their own


class DamagedStoreError(HyperspecError):
    """A file of a store is lost or has changed."""

    @classmethod
    def about(cls, faults: list[str]) -> "DamagedStoreError":
        more = f"; and {len(faults) - _NAMED_FAULTS} more" if len(faults) > _NAMED_FAULTS else ""
        named = "; ".join(faults[:_NAMED_FAULTS])
        return cls(
            f"{named}{more}. The store is damaged: copy it again, or compute it anew. If you have edited it "
            "in place with xarray or Zarr, accept it as it is with zarr.consolidate_metadata(path)."
        )


def with_checksum(content: bytes) -> bytes:
    return content + google_crc32c.value(content).to_bytes(_CHECKSUM_BYTES, "little")


def without_checksum(content: bytes | None) -> bytes | None:
    """What `with_checksum` was given, or None if it has changed since."""
    return content[:-_CHECKSUM_BYTES] if content and is_sound(content) else None


def is_sound(content: bytes | None) -> bool:
    """Whether a file exists and agrees with its checksum."""
    if content is None or len(content) <= _CHECKSUM_BYTES:
        return False
    return bool(google_crc32c.value(content) == _WITH_OWN_CHECKSUM)


def describe_fault(file: Place, content: bytes | None) -> str:
    return f"{file} is missing" if content is None else f"{file} is cut off or changed, as its checksum shows"


def require_sound(file: Place, content: bytes | None) -> None:
    if not is_sound(content):
        raise DamagedStoreError.about([describe_fault(file, content)])
