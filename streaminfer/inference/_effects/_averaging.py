"""Averages over the covariates of the rows learned, from a sample of those rows and their exact sums."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from streaminfer._block import Array, Matrix, dense
from streaminfer._keyed._keys import grouped
from streaminfer.families._links import Link

# One column is matched to its exact sum for this many sampled rows, at most.
_ROWS_A_COLUMN = 4


class Averaging:
    """Weights on some rows that stand for all, and the error of an average by them.

    The weights are calibrated (Deville and Särndal 1992): they are moved as little as will make each column
    of `x` sum to its exact total in `sums`. An average of anything linear in the columns is then exact, and
    only what is not linear in them has a sampling error.

    A row's `own` weight is the one that it was learned with, and it `stands_for` at least that much.
    `clusters` holds the rows' keys for each way of clustering. A row's weight is that of all its `copies`.
    """

    def __init__(
        self,
        x: Matrix,
        own: Array,
        stands_for: Array,
        total: float,
        sums: Array,
        clusters: Sequence[Array],
        copies: Array | float = 1.0,
    ) -> None:
        self._copies = copies
        self._own, self._stands_for, self._total, self._clusters = own, stands_for, total, clusters
        self.uncalibrated = self.weights = stands_for / stands_for.sum()
        self._sampled = np.flatnonzero(stands_for > own)
        if not len(self._sampled):
            return
        filled = np.asarray((x[self._sampled] != 0).sum(axis=0)).ravel()
        columns = np.argsort(-filled, kind="stable")[: min(len(self._sampled) // _ROWS_A_COLUMN, filled.size)]
        columns = np.sort(columns[filled[columns] > 0])
        self._root = np.sqrt((stands_for - own)[self._sampled])
        design = np.column_stack([np.ones(len(self._root)), dense(x[self._sampled][:, columns])])
        design *= self._root[:, None]
        scale = np.linalg.norm(design, axis=0) + 1e-300
        design /= scale
        values, vectors = np.linalg.eigh(design.T @ design)
        whitening = vectors[:, values > 1e-11] / np.sqrt(values[values > 1e-11])
        self._basis = design @ whitening
        short = np.r_[total - stands_for.sum(), (sums - stands_for @ x)[columns]] / scale
        weights = stands_for.copy()
        weights[self._sampled] += self._root * (self._basis @ (short @ whitening))
        self.weights = weights / total

    def covariance(self, values: Array) -> Array:
        """Of the averages of the columns of `values`, as estimates of their means over all such rows.

        It has two parts: the rows learned are themselves a sample, and only some of them were kept.
        """
        centred = (values - self.weights @ values) / self._total
        covariance = (centred.T * (self._stands_for * self._own / self._copies)) @ centred
        among_copies = (centred.T * (self._stands_for * self._own)) @ centred - covariance
        totals = centred * self._stands_for[:, None]
        for keys in self._clusters:
            # The products of different rows of one cluster. Few pairs may be kept, so they can only add.
            sums = dense(grouped(keys).sums(totals))
            sizes, axes = np.linalg.eigh(sums.T @ sums - totals.T @ totals + among_copies)
            covariance += (axes * np.maximum(sizes, 0.0)) @ axes.T
        if len(self._sampled):
            rest = centred[self._sampled] * self._root[:, None]
            rest -= self._basis @ (self._basis.T @ rest)
            spare = len(rest) / max(len(rest) - self._basis.shape[1], 1)
            covariance += spare * (rest.T * self._stands_for[self._sampled]) @ rest
        return covariance

    def sampling_error(self, values: Array) -> float:
        """The standard deviation of the average of `values`, as an estimate of that over the rows learned.

        It is the jackknife's, which allows for weights that the calibration has had to move far.
        """
        if not len(self._sampled):
            return 0.0
        rest = values[self._sampled] * self._root
        rest = (rest - self._basis @ (rest @ self._basis)) / self._root
        return float(np.linalg.norm(rest * self._jackknife))

    @functools.cached_property
    def _jackknife(self) -> Array:
        leverage = np.einsum("ij,ij->i", self._basis, self._basis)
        unsure = self._root / np.sqrt(self._stands_for[self._sampled])
        return self.weights[self._sampled] * unsure / np.maximum(1 - leverage, 0.05)


class Scenario(NamedTuple):
    """The rows of an `Averaging` in working columns. Their linear predictor is `x @ estimate + offset`."""

    x: Matrix
    offset: Array | float


class Change(NamedTuple):
    """A change to every sampled row. Its matrices, in working columns, are worked out on request."""

    name: str
    alone: bool
    """Whether it moves one variable only, which is in no interaction."""
    rows: Callable[[], Matrix]
    """The rows after the change; without a `reference`, their derivative."""
    reference: Callable[[], Matrix] | None = None
    """The rows before it."""


class Population(Protocol):
    """The rows that a regression has learned, for asking what it predicts had one variable been otherwise."""

    @property
    def averaging(self) -> Averaging: ...

    @property
    def missing(self) -> int:
        """How many of the rows learned it knows nothing of, as those of a first-format checkpoint."""

    @property
    def unsampled(self) -> int:
        """The same, even if setting one variable would make all rows alike."""

    def arms(self, column: str) -> tuple[str, dict[str, float]]:
        """The variable that holds `column`, and its value by level, the reference first."""

    def scenario(self, variable: str, value: float | Array) -> Scenario:
        """The rows with `variable` set to `value`: a number, or a category's code."""

    def changes(self) -> Iterable[Change]:
        """One for each numeric column that the terms read, and for each level but a reference."""

    def observed(self) -> Scenario:
        """The sampled rows as they came."""

    def averagings(self, theta: Array, link: Link) -> Sequence[Averaging]:
        """Ways to average over the sampled rows. One may be tuned to the link's slope at `theta`."""
