"""Carries a local fit's derivatives back through the normalisation, to the measured values."""

import dataclasses

import numpy as np
from numpy.polynomial.polynomial import polyvander

from hyperspec.kernels.edge_weights import HEIGHT, local_weights, weights_through_polynomial
from hyperspec.steps.edges.edge_fit import EdgeFit, EdgeModel


@dataclasses.dataclass(frozen=True, eq=False)
class NormalisedSpectra:
    """The pixels of a block that are `found`, as (point, pixel). `rise` is what they were divided by."""

    model: EdgeModel
    found: np.ndarray
    values: np.ndarray
    rise: np.ndarray
    known: np.ndarray

    @classmethod
    def of(cls, model: EdgeModel, values: np.ndarray, fit: EdgeFit, found: np.ndarray) -> "NormalisedSpectra":
        values = values.compress(found, axis=1)
        pre, rise = (polyvander(model.axis, len(line) - 1) @ line[:, found] for line in (fit.pre, fit.rise))
        known = np.isfinite(values)
        return cls(model, found, np.where(known & (rise > 0), (values - pre) / rise, np.nan), rise, known)

    def weights(self, local: np.ndarray, position: np.ndarray, result: int) -> np.ndarray:
        """A result's derivatives by all the measured values of the block, in their own order."""
        model = self.model
        direct = local_weights(self.values, model.axis, local, np.ascontiguousarray(position), result)
        used = direct != 0
        direct = np.where(used, direct / self.rise, 0) * (1 if result == HEIGHT else model.scale)
        # A normalised value y answers to the line below the edge by y - 1, and to the one above by -y.
        on_post = np.where(used, direct * self.values, 0) if model.n_post else np.zeros(1)
        lines = [(direct - on_post, slice(model.n_pre), model.pre_degree)]
        if model.n_post:
            lines.append((on_post, slice(-model.n_post, None), model.post_degree))
        for share, window, degree in lines:
            direct[window] -= weights_through_polynomial(share, model.axis, self.known, window, degree)
        return self.spread(direct[np.argsort(model.order)])

    def spread(self, rows: np.ndarray) -> np.ndarray:
        """Rows over the found pixels as rows over all pixels, with NaN for the others."""
        everywhere = np.full((len(rows), self.found.size), np.nan)
        everywhere[:, self.found] = rows
        return everywhere
