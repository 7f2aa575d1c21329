"""An image that lies in a file as it does in memory."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hyperspec.errors import HyperspecError


@dataclass(frozen=True)
class RawImage:
    """Uncompressed pixels in one piece."""

    path: Path
    offset: int
    shape: tuple[int, int]
    dtype: str

    def __call__(self) -> np.ndarray:
        try:
            count = self.shape[0] * self.shape[1]
            return np.fromfile(self.path, self.dtype, count, offset=self.offset).reshape(self.shape)
        except (OSError, ValueError) as error:
            raise HyperspecError(
                f"{self.path} changed after it was opened: {error}. Open it again."
            ) from error
