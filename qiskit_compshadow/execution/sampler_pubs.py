"""Turns a job's ranges of parameter sets into sampler pubs, and the pubs' bits back again.

A range is some successive parameter sets of one of the run's circuits. Bits are packed into bytes,
in arrays of shape (parameter sets, shots, bytes).
"""

from collections import defaultdict
from collections.abc import Sequence
from itertools import groupby

import numpy as np
from qiskit.providers import JobError

from ..common.arrays import Bytes
from ..common.pieces import SamplerPubTuple
from .runner import Span, SweptCircuit
from .splitting import SamplerJobRecord


def sampler_pubs(job: SamplerJobRecord, circuits: Sequence[SweptCircuit]) -> list[SamplerPubTuple]:
    """The pubs that run `job`, whose ranges index into `circuits`.

    Successive ranges that share a `QuantumCircuit` make one pub, so that it is sent only once.
    """
    pubs = []
    for _, sharing in groupby(job.ranges, lambda sets: id(circuits[sets.circuit].circuit)):
        ranges = list(sharing)
        values = [circuits[index].parameters(start, stop) for index, start, stop in ranges]
        pubs.append((circuits[ranges[0].circuit].circuit, np.vstack(values), len(job.shots)))
    return pubs


def bits_of_ranges(job: SamplerJobRecord, pubs: Sequence[Bytes]) -> list[Bytes]:
    """Cut the bits of a job's pubs into one array for each of `job.ranges`.

    Each pub holds one or more whole ranges, in order. The cuts follow from the sizes alone, so it
    does not matter how the ranges were merged into pubs.

    Args:
        job: The job that was sent.
        pubs: The bits of each pub, of shape (parameter sets, shots, bytes).

    Raises:
        JobError: If the pubs do not divide exactly into the ranges.
    """
    # A stack, whose last entry is the size of the next range.
    sizes = [stop - start for _, start, stop in reversed(job.ranges)]
    pieces = []
    for bits in pubs:
        while bits.ndim == 3 and sizes and 0 < sizes[-1] <= len(bits):
            piece, bits = np.split(bits, [sizes.pop()])
            pieces.append(piece)
        if bits.ndim != 3 or len(bits):
            break  # This pub has the wrong axes, or rows that make up no whole range.
    else:
        if not sizes:
            return pieces
    raise JobError("its result does not have the shape of what was sent")


def spans_of_ranges(
    job: SamplerJobRecord, pubs: Sequence[Bytes], spans: list[list[Span]] | None
) -> list[list[Span]] | None:
    """For each of `job.ranges`, the time spans in which the pub that held it ran.

    Args:
        job: The job that was sent.
        pubs: The bits of each pub, whose lengths show which ranges it held.
        spans: The time spans of each pub. With None, the result is None.
    """
    if spans is None:
        return None
    pub_ends = np.cumsum([len(bits) for bits in pubs])
    range_ends = np.cumsum([stop - start for _, start, stop in job.ranges])
    return [spans[pub] for pub in np.searchsorted(pub_ends, range_ends)]


def bits_of_circuits(jobs: Sequence[SamplerJobRecord]) -> list[Bytes]:
    """Join the bits of finished jobs into one array for each circuit.

    A circuit may be divided among jobs by parameter sets, by shots, or both. `jobs` must cover the
    whole of every circuit that they hold.

    Returns:
        For each of those circuits, in order of index, bits of shape (parameter sets, shots, bytes).
    """
    pieces = defaultdict(list)
    for job in jobs:
        for sets, bits in zip(job.ranges, job.bits or (), strict=True):
            pieces[sets.circuit].append((sets, job.shots, bits))
    circuit_bits = []
    for _, parts in sorted(pieces.items()):
        all_sets, all_shots, all_bits = zip(*parts, strict=True)
        shape = max(sets.stop for sets in all_sets), max(shots.stop for shots in all_shots)
        circuit_bits.append(np.empty((*shape, all_bits[0].shape[2]), dtype=np.uint8))
        for sets, shots, bits in parts:
            circuit_bits[-1][sets.start : sets.stop, shots.start : shots.stop] = bits
    return circuit_bits
