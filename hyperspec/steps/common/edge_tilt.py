"""Whether a post-edge polynomial is carried so far from its window that it tilts the edge."""

import dataclasses
import math

import numpy as np
from numpy.polynomial.polynomial import polyval

from hyperspec.steps.common.polynomials import fit_weights

ADVICE = (
    "the post-edge fit is carried far below its window, and its slope changes the jump by over 10 % on the "
    "way. That tilts the edge and moves its energy. Use post_degree=0, or a post window that is longer than "
    "its distance from the edge."
)

_MOST_TILT = 0.1  # of the jump: on a K edge, that moves the half height by about half an eV
_SAFE_REACH = 0.75  # in lengths of the window: one this long shows the background's slope, not a ripple's


@dataclasses.dataclass(frozen=True)
class Tilt:
    """The way from the post window's `centre` to the `edge`, and the change's variance at unit noise."""

    centre: float
    edge: float
    leverage: float

    @classmethod
    def of(cls, pre: np.ndarray, post: np.ndarray, pre_degree: int, post_degree: int) -> "Tilt | None":
        """For windows with these axis positions. None if the fit is flat, or is not carried far."""
        centre, edge = float(post.mean()), float(pre.max() + post.min()) / 2
        length = math.sqrt(12) * post.std()  # of an even window that fixes a slope as well
        if post_degree == 0 or centre - edge <= _SAFE_REACH * length:
            return None
        changes = [
            fit_weights(points, degree, edge) - fit_weights(points, degree, centre)
            for points, degree in ((pre, pre_degree), (post, post_degree))
        ]
        return cls(centre, edge, sum(float(change @ change) for change in changes))

    def sums(self, rise: np.ndarray) -> tuple[float, float]:
        """The summed jump at the centre and its change on the way, of `post - pre` as (term, spectrum)."""
        total = rise.sum(axis=1)
        jump = float(polyval(self.centre, total))
        return jump, float(polyval(self.edge, total)) - jump


def is_too_steep(jump: float, change: float, margin: float = 0.0) -> bool:
    """From `Tilt.sums`. `margin` is a change that noise could make."""
    return abs(change) > _MOST_TILT * abs(jump) + margin
