"""Finds the edge energy or the white line in a block of spectra, and how each answers to the noise."""

import abc
import dataclasses

import numpy as np

from hyperspec.kernels import edge_weights, edges
from hyperspec.model import float_dtype
from hyperspec.steps.common.error_maps import Response
from hyperspec.steps.edges.edge_fit import EdgeFit, EdgeModel
from hyperspec.steps.edges.edge_response import NormalisedSpectra
from hyperspec.steps.edges.odd_frames import warn_of_odd_frame

_MASKED, _ODD_FRAME = 5, 6
_CLEAR = 5  # times the noise, by which a white line stands above the edge
_MARGIN = 6  # points of pre and post that a local fit may reach into


@dataclasses.dataclass(frozen=True, eq=False)
class EdgeSearch(abc.ABC):
    """`searched` holds the first and last of the model's points between which a result may lie."""

    model: EdgeModel
    searched: tuple[int, int]

    def maps(self, spectra: np.ndarray, valid: np.ndarray, check_frames: bool) -> tuple[np.ndarray, ...]:
        """The energy, any further result, and the status."""
        values = self.model.columns(spectra)
        fit = self.model.fit(values)
        status = _first_status(fit, valid)
        position, *others = self._locate(values, fit, status, np.empty((0, edges.LOCAL_FIT_PARTS)))
        found = status == edges.OK
        if check_frames and warn_of_odd_frame(values, found, self.model, self.searched):
            status[found] = _ODD_FRAME
        return self.model.origin + self.model.scale * position, *others, status

    def responses(self, spectra: np.ndarray, valid: np.ndarray) -> list[Response]:
        """How each result answers to the values."""
        values = self.model.columns(spectra.astype(float_dtype(spectra.dtype), copy=False))
        fit = self.model.fit(values)
        local = np.zeros((len(spectra), edges.LOCAL_FIT_PARTS))
        results = self._locate(values, fit, _first_status(fit, valid), local)
        found = np.isfinite(results[0])
        normalised = NormalisedSpectra.of(self.model, values, fit, found)
        return self._respond(normalised, local[found], results[:, found])

    def _near_edge(self) -> tuple[slice, tuple[int, int]]:
        """The points that a local fit may need, and the searched range among them."""
        model, (first, last) = self.model, self.searched
        start = max(min(first, model.n_pre) - _MARGIN, 0)
        stop = max(last, model.axis.size - model.n_post) + _MARGIN
        return slice(start, stop), (first - start, last - start)

    @abc.abstractmethod
    def _locate(self, values: np.ndarray, fit: EdgeFit, status: np.ndarray, local: np.ndarray) -> np.ndarray:
        """(result, pixel), with the position on the model's axis first. It fills `status` and `local`."""

    @abc.abstractmethod
    def _respond(self, spectra: NormalisedSpectra, local: np.ndarray, results: np.ndarray) -> list[Response]:
        """The responses, from what `_locate` gave for the pixels that have a result."""


@dataclasses.dataclass(frozen=True, eq=False)
class CrossingSearch(EdgeSearch):
    """For where the normalised spectrum rises through `level`."""

    level: float

    def _locate(self, values: np.ndarray, fit: EdgeFit, status: np.ndarray, local: np.ndarray) -> np.ndarray:
        near, searched = self._near_edge()
        spectra = (values[near], self.model.axis[near], fit.pre, fit.rise)
        return edges.edge_energies(*spectra, *searched, self.level, status, local)[None]

    def _respond(self, spectra: NormalisedSpectra, local: np.ndarray, results: np.ndarray) -> list[Response]:
        return [Response(spectra.weights(local, results[0], edge_weights.CROSSING))]


@dataclasses.dataclass(frozen=True, eq=False)
class TopSearch(EdgeSearch):
    """For the white line. `width` is the reach of its fit in axis units, or 0 to follow the peak."""

    width: float

    def _locate(self, values: np.ndarray, fit: EdgeFit, status: np.ndarray, local: np.ndarray) -> np.ndarray:
        model = self.model
        near, searched = self._near_edge()
        spectra = (values[near], model.axis[near], fit.pre, fit.rise)
        least = fit.noise / fit.jump * (_CLEAR if model.n_post else model.min_snr)
        return edges.white_lines(*spectra, *searched, self.width / model.scale, least, status, local)

    def _respond(self, spectra: NormalisedSpectra, local: np.ndarray, results: np.ndarray) -> list[Response]:
        """A shoulder draws the top toward it, by far more than the noise may. A narrower fit shows that."""
        position = np.ascontiguousarray(results[0])
        tops, narrow = edge_weights.narrower_tops(spectra.values, self.model.axis, local, position)
        distances = spectra.spread(tops - results) * [[self.model.scale], [1]]
        responses = []
        for result, distance in zip((edge_weights.TOP, edge_weights.HEIGHT), distances, strict=True):
            weights = spectra.weights(local, position, result)
            responses.append(
                Response(weights, (distance, spectra.weights(narrow, tops[0], result) - weights))
            )
        return responses


def _first_status(fit: EdgeFit, valid: np.ndarray) -> np.ndarray:
    cases = [~valid, np.isnan(fit.jump), ~fit.has_edge]
    return np.select(cases, [_MASKED, edges.MISSING, edges.NO_EDGE], edges.OK).astype(np.uint8)
