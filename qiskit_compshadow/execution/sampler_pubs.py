"""Turns a job's ranges of parameter sets into sampler pubs, and the bits of jobs into circuits'."""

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
    """Successive ranges that share a circuit make one pub, so that it is sent only once."""
    pubs = []
    for _, sharing in groupby(job.ranges, lambda sets: id(circuits[sets.circuit].circuit)):
        ranges = list(sharing)
        values = [circuits[index].parameters(start, stop) for index, start, stop in ranges]
        pubs.append((circuits[ranges[0].circuit].circuit, np.vstack(values), len(job.shots)))
    return pubs


def bits_of_ranges(job: SamplerJobRecord, pubs: Sequence[Bytes]) -> list[Bytes]:
    """Cut the bits of each pub back into ranges, however the ranges were merged."""
    sizes = [stop - start for _, start, stop in reversed(job.ranges)]
    pieces = []
    for bits in pubs:
        while bits.ndim == 3 and sizes and 0 < sizes[-1] <= len(bits):
            piece, bits = np.split(bits, [sizes.pop()])
            pieces.append(piece)
        if bits.ndim != 3 or len(bits):
            break
    else:
        if not sizes:
            return pieces
    raise JobError("its result does not have the shape of what was sent")


def spans_of_ranges(
    job: SamplerJobRecord, pubs: Sequence[Bytes], spans: list[list[Span]] | None
) -> list[list[Span]] | None:
    """For each range, the `spans` of the pub that it was sent in. `pubs` are their bits."""
    if spans is None:
        return None
    pub_ends = np.cumsum([len(bits) for bits in pubs])
    range_ends = np.cumsum([stop - start for _, start, stop in job.ranges])
    return [spans[pub] for pub in np.searchsorted(pub_ends, range_ends)]


def bits_of_circuits(jobs: Sequence[SamplerJobRecord]) -> list[Bytes]:
    """Join the bits of finished jobs, circuit by circuit."""
    pieces = defaultdict(list)
    for job in jobs:
        for sets, bits in zip(job.ranges, job.bits or (), strict=True):
            pieces[sets.circuit].append((sets, job.shots, bits))
    joined = []
    for _, parts in sorted(pieces.items()):
        all_sets, all_shots, all_bits = zip(*parts, strict=True)
        shape = max(sets.stop for sets in all_sets), max(shots.stop for shots in all_shots)
        joined.append(np.empty((*shape, all_bits[0].shape[2]), dtype=np.uint8))
        for sets, shots, bits in parts:
            joined[-1][sets.start : sets.stop, shots.start : shots.stop] = bits
    return joined
