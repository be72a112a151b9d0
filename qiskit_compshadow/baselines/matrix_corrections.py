"""Corrections of a measured parity by one readout matrix per qubit, indexed [read, prepared].

Each correction takes the distinct outcomes as bits of shape (outcomes, qubits), their frequencies,
and the matrices, of shape (qubits, 2, 2). It returns the expectation of Z on all those qubits.

M3 is the method of the mthree package. It inverts the readout among just the outcomes that were
seen. A *link* is an entry of that reduced matrix: the chance of reading one outcome for another.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import NDArray

from ..common.arrays import Floats, ceil_div

Bits = NDArray[np.bool_]
Correction = Callable[[Bits, Floats, Floats], float]

_WHOLE_SPACE = 14
"""Up to this many qubits, unfolding considers every bitstring, and past it the observed ones."""

_M3_BATCH = 2048
"""Outcomes come sorted, so those of one batch are near each other, which is what M3 needs."""

_M3_MANY = 4096
"""Among this many outcomes, none of them common, distant links take minutes and change nothing."""


def all_outcomes(size: int) -> Bits:
    """Shape (2^size, size): every bitstring in the order of its index, lowest bit first."""
    return (np.arange(2**size)[:, None] >> np.arange(size) & 1).astype(bool)


def parities(bits: Bits) -> Floats:
    """+1 for each even row and -1 for each odd one."""
    return 1.0 - 2 * (bits.sum(axis=-1) % 2)


def tensor_product(outcomes: Bits, frequencies: Floats, matrices: Floats) -> float:
    """The parity by tensor-product noise inversion (TPN), which inverts each qubit's matrix."""
    # Shape (qubits, 2): what a read 0 and a read 1 count as, in place of +1 and -1.
    factors = np.array([1, -1]) @ np.linalg.pinv(matrices)
    return float(frequencies @ np.where(outcomes, factors[:, 1], factors[:, 0]).prod(axis=1))


def m3(outcomes: Bits, frequencies: Floats, matrices: Floats) -> float:
    """The parity of all the qubits, as the mthree package corrects it.

    Outcomes are linked at any Hamming distance. Only if there are very many, and all about equally
    rare, is mthree's default distance used, to save time.
    """
    import mthree

    mitigator = mthree.M3Mitigation(iter_threshold=1000)
    mitigator.cals_from_matrices(list(matrices))
    # Each outcome as a string of 0s and 1s, with qubit 0 last.
    keys = [row.tobytes().decode() for row in outcomes[:, ::-1] + np.uint8(ord("0"))]
    counts = dict(zip(keys, frequencies.tolist(), strict=True))
    is_spread_thin = len(counts) > _M3_MANY and frequencies.max() < 5 * frequencies.min()
    distance = None if is_spread_thin else -1
    return float(mitigator.apply_correction(counts, range(len(matrices)), distance).expval())


def m3_in_batches(outcomes: Bits, frequencies: Floats, matrices: Floats) -> float:
    """M3 on a few thousand outcomes at a time, since its time grows as their square."""
    batches = np.array_split(np.arange(len(outcomes)), ceil_div(len(outcomes), _M3_BATCH))
    return sum(frequencies[b].sum() * m3(outcomes[b], frequencies[b], matrices) for b in batches)


def unfold(outcomes: Bits, frequencies: Floats, matrices: Floats, iterations: int = 30) -> float:
    """The parity of all the qubits, by iterative Bayesian unfolding from a uniform prior.

    With the response R[read, prepared] and the frequencies f, each iteration updates the belief b
    about the prepared bitstring to b * R^T (f / R b). Up to `_WHOLE_SPACE` qubits, b covers every
    bitstring. Past that, it covers only the outcomes that were seen.
    """
    size = len(matrices)
    forward: Callable[[Floats], Floats]
    backward: Callable[[Floats], Floats]
    if size <= _WHOLE_SPACE:
        indices = outcomes @ (1 << np.arange(size))
        frequencies = np.bincount(indices, frequencies, 2**size).astype(float)
        outcomes = all_outcomes(size)
        forward = partial(_apply, matrices)
        backward = partial(_apply, matrices.swapaxes(1, 2))
    else:
        response = _response(outcomes, matrices)
        forward = partial(_product, response)
        backward = partial(_product, response.T)
    belief = np.full(len(frequencies), 1 / len(frequencies))
    for _ in range(iterations):
        belief = belief * backward(frequencies / np.maximum(forward(belief), 1e-30))
    return float(parities(outcomes) @ belief / belief.sum())


def _apply(matrices: Floats, vector: Floats) -> Floats:
    """Multiply a vector over all bitstrings by the tensor product of one matrix for each qubit.

    Each step acts on the lowest bit of the index and makes it the highest, so the bits end in their
    original order.
    """
    for matrix in matrices:
        vector = (matrix @ vector.reshape(-1, 2).T).ravel()
    return vector


def _product(matrix: NDArray[np.float32], vector: Floats) -> Floats:
    return (matrix @ vector.astype(np.float32)).astype(float)


def _response(outcomes: Bits, matrices: Floats) -> NDArray[np.float32]:
    """Shape (outcomes, outcomes): the chance of reading the row's outcome from the column's.

    Each row is scaled so that its largest entry is 1. That scale cancels in the unfolding.
    """
    # Shape (outcomes, qubits, 2): the log chance of each bit that was read, from a 0 and from a 1.
    logs = np.log(np.maximum(matrices, 1e-9))[np.arange(len(matrices)), outcomes.astype(int)]
    # The log chance from each prepared outcome, less that from all zeros.
    response = (logs[..., 1] - logs[..., 0]).astype(np.float32) @ outcomes.T.astype(np.float32)
    response -= response.max(axis=1, keepdims=True)
    # Subnormal numbers would slow every product down.
    return np.exp(np.maximum(response, -40, out=response), out=response)


def term_signs(outcomes: Bits, masks: Bits) -> Floats:
    """Shape (outcomes, terms): the parity of each outcome on each mask."""
    return 1.0 - 2 * (outcomes.astype(float) @ masks.T % 2)


def variance(values: Floats, frequencies: Floats) -> float:
    """The variance of one shot, whose values come with these frequencies."""
    return float(frequencies @ (values - frequencies @ values) ** 2)
