"""Means and variances of parities over twirled shots."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.sparse import csr_array
from scipy.special import chdtri

from ..common.arrays import TINY, Bytes, Floats, ceil_div
from ..gate_noise.noise_scaling import InsertedPaulis

_CHUNK = 2**20
"""How many parities are held at once."""

_GLANCE = 2**15
_GLANCED_BINDINGS = 64
"""The most shots, and the most bindings, that `moments` looks at."""

_RIDGE = 0.1
"""The ridge term of a control variate's slope, in repeats. It keeps a slope finite where every
prediction is near zero."""

_FALSE_ALARM = 0.005
"""How often shot noise alone may pass for a residue of the balanced twirl."""


@dataclass(frozen=True, eq=False)
class CircuitOutcomes:
    """The outcomes of one circuit, with the twirl's flips undone.

    Attributes:
        bits: Packed, of shape (bindings, repeats, instances per repeat, shots, bytes). Repeats
            are independent draws of the twirl.
        random: Whether those draws are unbalanced, so that they are expected to differ.
        insertions: What the Paulis of PEA and PEC mean for each term. The masks that it is read
            with must then be their terms'.
    """

    bits: Bytes
    random: bool
    insertions: InsertedPaulis | None = None

    @property
    def shots(self) -> int:
        """The shots of one binding."""
        return self.bits[0, ..., 0].size

    @property
    def sparse(self) -> bool:
        """Whether it has lone instances of a twirl, too few for their spread to be measured."""
        _, repeats, size, *_ = self.bits.shape
        return size == 1 and (repeats == 1 or not self.random)

    def measure(self, masks: Bytes, weights: csr_array | None) -> tuple[Floats, Floats, Floats]:
        """Average the parities under `masks`. `weights` has a row for each sum of them, and None
        stands for each parity on its own.

        Returns:
            With a row for each binding: the mean of each parity, the variance of each sum, and the
            part of that which is shot noise.
        """
        bindings, repeats, size, shots, _ = self.bits.shape
        sums = len(masks) if weights is None else weights.shape[0]
        if weights is not None and sums > 4 * len(masks):
            # Many sums of few terms, as when a calibration serves many bindings.
            rows = [self._by_covariance(binding, masks, weights) for binding in range(bindings)]
            means, variances, shot = map(np.array, zip(*rows, strict=True))
            return means, variances, shot
        totals = np.zeros((len(masks), bindings * repeats))
        within = np.zeros((sums, bindings * repeats))
        for start, odd in self._signed(self.bits, masks, 0):
            averages = 1 - 2 * odd.sum(axis=2, dtype=np.uint32) / shots
            if weights is None:
                spread = (1 - averages**2) * shots / (shots - 1)
            else:
                summed = weights @ odd.reshape(len(masks), -1)
                spread = 4 * summed.reshape(sums, -1, shots).var(axis=2, ddof=1)
            repeat = np.arange(start, start + odd.shape[1]) // size
            edges = np.flatnonzero(np.diff(repeat, prepend=-1))
            totals[:, repeat[edges]] += np.add.reduceat(averages, edges, axis=1)
            within[:, repeat[edges]] += np.add.reduceat(spread, edges, axis=1)
        totals = self._controlled(totals / size, 0)
        shot = within.reshape(sums, bindings, repeats).mean(axis=2) / (size * self.shots)
        by_repeat = (totals if weights is None else weights @ totals).reshape(sums, bindings, -1)
        variance = self._with_residue(shot, by_repeat)
        return totals.reshape(len(masks), bindings, repeats).mean(axis=2).T, variance.T, shot.T

    def moments(self, masks: Bytes, whole: bool) -> tuple[int, Floats, Floats, Floats | None]:
        """A quick look at the parities under `masks`, from an even sample of the shots.

        Returns:
            The shots looked at, the means, and the variances within a binding. If `whole`, also
            the covariance matrix. All are averaged over the bindings.
        """
        bindings, repeats, size, shots, width = self.bits.shape
        bits = self.bits[:: ceil_div(bindings, _GLANCED_BINDINGS)]
        bits = _spread_sample(bits, max(2, _GLANCE // (len(bits) * repeats * size)))
        bits = bits.reshape(len(bits), -1, width)
        shots = bits.shape[1]
        means = []
        gram = np.zeros((len(masks), len(masks)) if whole else 0)
        for _, odd in parities(bits, masks):
            means.append(odd.mean(axis=2))
            if whole:
                flat = odd.reshape(len(masks), -1).astype(np.float32)
                gram += flat @ flat.T / shots - means[-1] @ means[-1].T
        ones = np.hstack(means)
        unbiased = 4 * shots / (shots - 1)
        variances = unbiased * (ones * (1 - ones)).mean(axis=1)
        covariance = gram * unbiased / len(bits) if whole else None
        return len(bits) * shots, 1 - 2 * ones.mean(axis=1), variances, covariance

    def covariance(self, binding: int, masks: Bytes, weights: csr_array) -> Floats:
        """The covariance of the weighted sums at one binding. `measure` gives its diagonal."""
        by_repeat, gram = self._moments(binding, masks)
        shot = weights @ (weights @ gram).T
        diagonal = np.maximum(np.diag(shot), 0)
        residue = self._with_residue(diagonal, weights @ by_repeat) - diagonal
        # What the twirl leaves is correlated between sums as their repeats are.
        drift = weights @ (by_repeat - by_repeat.mean(axis=1, keepdims=True))
        drift *= np.sqrt(residue / np.maximum((drift**2).sum(axis=1), TINY))[:, None]
        return shot + drift @ drift.T

    def _signed(
        self, bits: Bytes, masks: Bytes, first_set: int, chunk: int = _CHUNK
    ) -> Iterator[tuple[int, Bytes]]:
        for start, odd in parities(bits, masks, chunk):
            if self.insertions is not None:
                odd ^= self.insertions.signs[:, first_set + start :][:, : odd.shape[1], None]
            yield start, odd

    def _controlled(self, by_repeat: Floats, first_set: int) -> Floats:
        """Each term's mean in the repeats of whole bindings, less what inserted Paulis predict.

        Args:
            by_repeat: Shape (terms, the repeats of each binding in turn): the mean of each parity.
            first_set: The index of the first parameter set that those repeats hold.
        """
        if self.insertions is None:
            return by_repeat
        _, repeats, size, *_ = self.bits.shape
        seen = by_repeat.reshape(len(by_repeat), -1, repeats)
        predictions = self.insertions.predictions[:, first_set:][:, : by_repeat.shape[1] * size]
        predicted = predictions.reshape(*seen.shape, size).mean(axis=3)
        # Each repeat's slope comes from the others, so that it cannot be biased by its own.
        products = seen * predicted
        squares = predicted**2
        of_others = squares.sum(axis=2, keepdims=True) - squares + _RIDGE
        slopes = (products.sum(axis=2, keepdims=True) - products) / of_others
        residuals = predicted - self.insertions.means[:, None, None]
        return (seen - slopes * residuals).reshape(by_repeat.shape)

    def _by_covariance(
        self, binding: int, masks: Bytes, weights: csr_array
    ) -> tuple[Floats, Floats, Floats]:
        by_repeat, gram = self._moments(binding, masks)
        step = max(1, _CHUNK // len(masks))
        parts = [weights[start : start + step] for start in range(0, weights.shape[0], step)]
        shot = np.concatenate([part.multiply(part @ gram).sum(axis=1) for part in parts])
        shot = np.maximum(shot, 0)
        return by_repeat.mean(axis=1), self._with_residue(shot, weights @ by_repeat), shot

    def _moments(self, binding: int, masks: Bytes) -> tuple[Floats, Floats]:
        """Each term's mean in each repeat, and the shot-noise covariance of the overall means.

        Args:
            binding: The index of one binding.
            masks: For each term, the packed bits whose parity it is.
        """
        _, repeats, size, shots, _ = self.bits.shape
        first = binding * repeats * size
        averages = []
        gram = np.zeros((len(masks), len(masks)))
        for _, odd in self._signed(self.bits[binding], masks, first, max(_CHUNK, gram.size)):
            signs = 1.0 - 2 * odd
            averages.append(signs.mean(axis=2))
            centred = (signs - averages[-1][..., None]).reshape(len(masks), -1)
            gram += centred @ centred.T
        by_repeat = np.hstack(averages).reshape(len(masks), repeats, size).mean(axis=2)
        covariance = gram / (repeats * size * (shots - 1) * self.shots)
        return self._controlled(by_repeat, first), covariance

    def _with_residue(self, shot: Floats, by_repeat: Floats) -> Floats:
        """Add what the finite twirl leaves, which shows as extra spread between repeats."""
        repeats = by_repeat.shape[-1]
        if repeats < 2:
            return shot
        between = by_repeat.var(axis=-1, ddof=1) / repeats
        # A balanced design leaves next to nothing, and a few repeats measure a spread poorly. So
        # there the spread counts only where shot noise cannot explain it.
        bar = 1 if self.random else _significant(repeats - 1)
        return np.where(between > bar * shot, between, shot)


def _spread_sample(bits: Bytes, count: int) -> Bytes:
    """At most `count` shots of each set. A set may be sorted, so every shot has the same chance."""
    *sets, shots, _ = bits.shape
    if count >= shots:
        return bits
    starts = np.random.default_rng(0).random((*sets, 1))  # Fixed, so that a seeded loop repeats.
    chosen = ((starts + np.arange(count)) * (shots / count)).astype(np.intp)
    return np.take_along_axis(bits, chosen[..., None], axis=-2)


@cache
def _significant(freedom: int) -> float:
    return chdtri(freedom, _FALSE_ALARM) / freedom


def parities(bits: Bytes, masks: Bytes, chunk: int = _CHUNK) -> Iterator[tuple[int, Bytes]]:
    """Yield the first instance of each chunk, and parities of shape (terms, instances, shots)."""
    shots, size = bits.shape[-2:]
    instances = bits.reshape(-1, shots, size)
    # With a row for each bit, a term costs only as much as its weight, however wide the circuit.
    terms = csr_array(np.unpackbits(masks, axis=1))
    shifts = np.arange(7, -1, -1, dtype=np.uint8)[:, None]
    step = max(1, chunk // (shots * max(terms.shape)))
    for start in range(0, len(instances), step):
        by_byte = np.ascontiguousarray(instances[start : start + step].reshape(-1, size).T)
        rows = (by_byte[:, None] >> shifts).reshape(8 * size, -1)
        yield start, (terms @ rows & 1).reshape(len(masks), -1, shots)
