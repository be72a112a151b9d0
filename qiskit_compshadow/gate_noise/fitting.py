"""Fits a layer's rates to its probes, and says how sure they are.

The log of each measured parity, less that of the readout alone, is linear in the rates. So they are
found by least squares. Their noise comes from the spread between each probe's independent twirls,
which counts shot noise, what the twirl leaves, and the covariance of parities that share shots.

A generator and its image under the layer act alike in a deep probe, so only depth 1 measures the
difference of their rates, and poorly. That difference is also taken to be about as large as a rate.
What this assumption leaves open counts as noise.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve, cholesky
from scipy.optimize import nnls

from ..common.arrays import Bytes, Floats, unpack_bits
from .models import LayerNoise, UniqueLayer
from .probes import probe_bases, through_layer

_CLEAR = 4
"""A parity is used if it lies so many stds above zero. Its log is then nearly normal."""

_LARGEST_RATE = 0.1
"""The std of a rate that no probe has shown."""

_DIFFERENCE, _LEAST_RATE = 1.5, 1e-6
"""The std of such a difference over the gate's mean rate, if its error is split at random. The
floor keeps a noiseless gate's from being zero."""


class FittedRates(NamedTuple):
    """One layer's.

    Attributes:
        rates: Unbiased, so noise can make a small one negative.
        noise: A matrix whose product with its transpose is their covariance.
        information: The matrix of the normal equations, or None if the rates were given.
    """

    rates: Floats
    noise: Floats
    information: Floats | None

    def physical(self) -> Floats:
        """The rates that fit best while none is negative."""
        if self.information is None:
            return self.rates
        root = cholesky(self.information)
        return nnls(root, root @ self.rates, maxiter=100 * len(root))[0]


class _Parities(NamedTuple):
    """The logs of the parities of every qubit and coupler in one basis.

    Attributes:
        logs: NaN where a parity is lost in its noise.
        noise: Shape (parities, twirls), as in `FittedRates`.
    """

    logs: Floats
    noise: Floats


class _Equations(NamedTuple):
    """Those of one basis of one probe: `logs` is `design @ rates`, but for noise.

    `readout` says how much of each parity of depth 0 has been taken from each.
    """

    design: Floats
    logs: Floats
    noise: Floats
    readout: Floats
    usable: np.ndarray


def fit_rates(noise: LayerNoise, probes: Mapping[int, Bytes], true_starts: bool) -> FittedRates:
    """Fit the rates of `noise`.

    Args:
        noise: Has the layer and its generators.
        probes: By depth, bits in the shape that `CircuitOutcomes` has.
        true_starts: Whether qubits are known to start in |0>. If not, a Pauli is of no use at depth
            1 if its image is on other qubits, whose wrong starts would not cancel.
    """
    supports = _supports(noise.layer)
    [readout] = _parities(probes[0], supports[list(noise.layer.qubits)], np.ones((1, 1)))
    blocks = []
    for depth in probes.keys() - {0}:
        equations = list(_equations(noise, depth, probes[depth], readout, true_starts))
        weights = _weights(equations, shots=probes[depth][0, ..., 0].size)
        # Weights that come from the same spread make that look smaller than it is, by this.
        freedom = len(equations) * (probes[depth].shape[1] - 1)
        for each in equations:
            each.noise[:] *= np.sqrt(1 + 4 / freedom)
            blocks.append((each, each.design.T * (weights * each.usable)))
    information = sum(weighted @ each.design for each, weighted in blocks)
    information += np.eye(len(noise.rates)) / _LARGEST_RATE**2
    projected = sum(weighted @ each.logs for each, weighted in blocks)
    prior = _differences(noise, np.linalg.solve(information, projected))
    information += prior.T @ prior
    of_readout = sum(weighted @ each.readout for each, weighted in blocks) @ readout.noise
    unseen = np.diag(information) < 2 / _LARGEST_RATE**2
    sources = [weighted @ each.noise for each, weighted in blocks]
    sources += [of_readout, prior.T, np.eye(len(unseen))[:, unseen] / _LARGEST_RATE]
    factor = cho_factor(information)
    rates, spread = cho_solve(factor, projected), cho_solve(factor, np.hstack(sources))
    return FittedRates(rates, spread, information)


def _supports(layer: UniqueLayer) -> Bytes:
    """Shape (physical qubits, parities): each qubit in turn, and then each coupler."""
    groups = [*zip(layer.qubits), *layer.couplers]
    supports = np.zeros((layer.qubits[-1] + 1, len(groups)), dtype=np.uint8)
    for column, qubits in enumerate(groups):
        supports[list(qubits), column] = 1
    return supports


def _parities(bits: Bytes, supports: Bytes, signs: Floats) -> Iterator[_Parities]:
    """Those of each basis. `supports` has a row for each measured bit."""
    first, last = supports.argmax(axis=0), len(supports) - 1 - supports[::-1].argmax(axis=0)
    for of_basis, sign in zip(bits, signs, strict=True):
        twirls = len(of_basis)
        outcomes = unpack_bits(of_basis.reshape(twirls, -1, bits.shape[-1]), len(supports))
        odd = outcomes[..., first] ^ outcomes[..., last] * (first != last)
        by_twirl = sign * (1 - 2 * odd.mean(axis=1))
        means = by_twirl.mean(axis=0)
        deviations = (by_twirl - means).T / np.sqrt(twirls * (twirls - 1))
        variances = (deviations**2).sum(axis=1)
        shot_noise = (1 - means**2) / odd[..., 0].size
        clear = means > _CLEAR * np.sqrt(np.maximum(variances, shot_noise))
        means = np.where(clear, means, 1)
        logs = np.log(means) + variances / means**2 / 2  # Noise lowers the mean of a log.
        yield _Parities(np.where(clear, logs, np.nan), deviations / means[:, None])


def _equations(
    noise: LayerNoise, depth: int, bits: Bytes, readout: _Parities, true_starts: bool
) -> Iterator[_Equations]:
    layer, supports = noise.layer, _supports(noise.layer)
    singles, same = len(layer.qubits), np.arange(supports.shape[1])
    place = {support.tobytes(): index for index, support in enumerate(supports.T)}
    # Taking its two qubits from a coupler's parity takes away the noise that they share.
    combining = np.eye(len(same))
    if depth > 1:
        combining[singles:, :singles] = -1.0 * supports[list(layer.qubits), singles:].T
    bases = probe_bases(layer, depth)
    for prepared, measured, of_basis in zip(bases.prepared.T, bases.measured.T, bits, strict=True):
        paulis = supports * prepared[:, None]
        images, signs = through_layer(layer, paulis)
        felt, read = noise.felt_by(images).T.astype(float), same
        if depth > 1:
            felt, signs = depth / 2 * (felt + noise.felt_by(paulis).T), np.ones(len(same))
        else:
            read = np.array([place.get(np.sign(image).tobytes(), -1) for image in images.T])
            readable = ((images == 0) | (images == measured[:, None])).all(axis=0)
            read = np.where(readable & (true_starts | (read == same)), read, -1)
        [seen] = _parities(of_basis[None], supports[list(layer.qubits)][:, read], signs[None])
        logs = np.where(read >= 0, seen.logs - readout.logs[read], np.nan)
        yield _Equations(
            design=combining @ (-2 * felt),
            logs=combining @ np.nan_to_num(logs),
            noise=combining @ seen.noise,
            readout=-combining @ np.eye(len(same))[read],
            usable=np.abs(combining) @ np.isnan(logs) == 0,
        )


def _weights(equations: list[_Equations], shots: int) -> Floats:
    """One over each parity's variance. It is pooled over the bases, so as not to favour the low."""
    usable = np.array([each.usable for each in equations])
    variances = np.array([(each.noise**2).sum(axis=1) for each in equations])
    pooled = (variances * usable).sum(axis=0) / np.maximum(usable.sum(axis=0), 1)
    return 1 / (pooled + (4 / shots) ** 2)  # One more error moves a combined log by up to this.


def _differences(noise: LayerNoise, rough_rates: Floats) -> Floats:
    """A row for each generator of a gate and its image: their difference over its assumed std."""
    letters = np.zeros((noise.layer.qubits[-1] + 1, len(rough_rates)), dtype=np.uint8)
    np.bitwise_or.at(letters, (noise.qubits.T, np.arange(len(rough_rates))), noise.letters.T)
    place = {generator.tobytes(): index for index, generator in enumerate(letters.T)}
    images = [place.get(image.tobytes(), -1) for image in through_layer(noise.layer, letters)[0].T]
    rows = []
    for gate in noise.layer.gates:
        members = np.flatnonzero(np.isin(noise.qubits, gate.qubits).all(axis=1))
        typical = _DIFFERENCE * max(rough_rates[members].mean(), _LEAST_RATE)
        for generator in members.tolist():
            if images[generator] > generator:
                rows.append(np.zeros(len(rough_rates)))
                rows[-1][[generator, images[generator]]] = 1 / typical, -1 / typical
    return np.array(rows)
