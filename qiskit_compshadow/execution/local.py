"""A sampler for simulators, whose random streams never overlap."""

from __future__ import annotations

import os
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BackendSamplerV2
from qiskit.providers import BackendV2

from ..estimation.samples import Bytes
from ..noise.aer import count_keys, run_settings, unpack_counts
from ..transpiler.templates import REGISTER
from .program import SamplerPub

_BATCH = 2**19
"""The most instructions in one call. A simulator holds every row of a call, bound, in memory."""


class LocalJob:
    """Sampling in a thread of this process. Its result is the bits of each pub."""

    def __init__(self, future: Future[list[Bytes]]) -> None:
        self._future, self._id = future, str(uuid.uuid4())
        self.result, self.cancel = future.result, future.cancel

    def job_id(self) -> str:
        """A name that means something in this process only."""
        return self._id

    def status(self) -> str:
        """The name of a `JobStatus`."""
        if not self._future.done():
            return "RUNNING" if self._future.running() else "QUEUED"
        if self._future.cancelled():
            return "CANCELLED"
        return "DONE" if self._future.exception() is None else "ERROR"


def local_sender(
    backend: BackendV2, rng: np.random.Generator
) -> Callable[[Sequence[SamplerPub]], LocalJob]:
    """A function that queues jobs on `backend`, to run one after another."""
    pool = ThreadPoolExecutor(max_workers=1)
    is_aer = hasattr(backend.options, "noise_model") and hasattr(backend.options, "method")
    sample = _sample_aer if is_aer else _sample_any

    def run(pubs: Sequence[SamplerPub], seed: int) -> list[Bytes]:
        seeds, found = np.random.default_rng(seed), defaultdict(list)
        for batch in _batches(pubs):
            for index, bits in zip(batch, sample(backend, [*batch.values()], seed), strict=True):
                found[index].append(bits)
            seed = int(seeds.integers(2**62))
        return [np.concatenate(parts) for parts in found.values()]

    def send(pubs: Sequence[SamplerPub]) -> LocalJob:
        # Aer's streams are the seed plus small offsets, so seeds must lie far apart.
        return LocalJob(pool.submit(run, pubs, int(rng.integers(2**62))))

    return send


def _batches(pubs: Sequence[SamplerPub]) -> Iterator[dict[int, SamplerPub]]:
    """Cut the rows into calls of bounded size. Each piece is keyed by the index of its pub."""
    batch: dict[int, SamplerPub] = {}
    room = _BATCH
    for index, (circuit, values, shots) in enumerate(pubs):
        size = len(circuit.data) + shots // 8  # Eight outcomes weigh about one instruction.
        while len(values):
            if batch and room < size:
                yield batch
                batch, room = {}, _BATCH
            rows = min(len(values), max(1, room // size))
            batch[index], values = (circuit, values[:rows], shots), values[rows:]
            room -= rows * size
    yield batch


def _sample_any(backend: BackendV2, pubs: Sequence[SamplerPub], seed: int) -> list[Bytes]:
    takes_seed = hasattr(backend.options, "seed_simulator")
    options = {"seed_simulator": seed % 2**31} if takes_seed else {}
    result = BackendSamplerV2(backend=backend, options=options).run(pubs).result()
    return [pub.data[REGISTER].array for pub in result]


def _sample_aer(backend: BackendV2, pubs: Sequence[SamplerPub], seed: int) -> list[Bytes]:
    circuits = [circuit for circuit, _, _ in pubs]
    binds = [dict(zip(circuit.parameters, values.T, strict=True)) for circuit, values, _ in pubs]
    shots = pubs[0][2]
    settings = run_settings(backend, circuits)
    many = sum(len(values) for _, values, _ in pubs) >= (os.cpu_count() or 1)
    if many and getattr(backend.options, "max_parallel_experiments", 0) is None:
        # By default threads share each row, and on a busy machine they mostly wait for each other.
        settings["max_parallel_experiments"] = 0
    result = backend.run(
        circuits, parameter_binds=binds, shots=shots, seed_simulator=seed, **settings
    ).result()
    if not result.success:
        raise RuntimeError(f"The simulation failed: {result.status}")
    experiments = iter(result.results)
    return [
        _bits(circuit, [next(experiments) for _ in values], shots) for circuit, values, _ in pubs
    ]


def _bits(circuit: QuantumCircuit, experiments: Sequence[Any], shots: int) -> Bytes:
    # Counts are quicker than memory, and the order of a row's shots does not matter.
    keys, repeats = count_keys(experiments)
    width = len(circuit.cregs[-1])
    packed = unpack_counts([key >> circuit.num_clbits - width for key in keys], width)
    return np.repeat(packed, repeats, axis=0).reshape(len(experiments), shots, -1)
