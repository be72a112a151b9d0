"""Puts the Paulis of PEA and PEC into a run's data, and reads data only with its own Paulis.

The Paulis follow from the run's seed and the learned rates. Two processes that finish the same
saved run may each have had to learn, and so have different rates. Each data job therefore carries
a label with its rates, which comes back with its bits.

A data circuit measures the user's terms. The learning circuits, which run first, measure the rate
of each Pauli error of each layer. A circuit's place is its index among the run's circuits.
"""

import zlib
from base64 import b64decode, b64encode
from collections.abc import Mapping
from dataclasses import replace
from threading import RLock

import numpy as np

from ...circuits.run_circuits import GateTwirledCircuit, RunCircuit
from ...common.arrays import Bytes, Floats
from ...estimation.calibration import PendingCalibration
from ...estimation.record import RunRecord
from ...execution.runner import JobGoneError
from ...execution.splitting import SamplerJobRecord
from ..scaler import FirstStage
from .noise_learning import circuit_noise_scales, fit_layers, layer_noise_of


class PauliInsertions(FirstStage):
    """The Paulis of one run."""

    def __init__(self, record: RunRecord) -> None:
        self._record = record
        self._noise = layer_noise_of(record.recipe)
        self._lock = RLock()  # Each sampler job is collected in a thread of its own.
        self._accepted = {job for job in self.data_jobs() if job.bits is not None}

    @property
    def pending(self) -> bool:
        """Whether the data still lacks its Paulis. A dry run is only priced, and needs none."""
        return self._noise.pending and not self._record.dry_run

    def circuits(self) -> set[int]:
        """The places of the circuits by which the run itself learns the noise."""
        taken = self._record.recipe.new_circuits()
        return {taken[index] for index in self._learning_circuits() if index in taken}

    def data_jobs(self) -> list[SamplerJobRecord]:
        """The sampler jobs that hold a circuit with Paulis."""
        return list(filter(self._has_paulis, self._record.sampler_jobs))

    def finish(self, bits: Mapping[int, Bytes]) -> None:
        """Fit the noise, and insert its Paulis into the circuits of the run's record, in place.

        Nothing is done unless the Paulis are pending.

        Args:
            bits: The bits of each of `circuits()`, by its place, as the sampler gave them. Learning
                circuits that an earlier run took are read from the recipe.
        """
        record = self._record
        with self._lock:
            if not self.pending:
                return
            learning_circuits = {}
            for index in self._learning_circuits():
                if isinstance(source := record.recipe.calibrations[index], PendingCalibration):
                    circuit = record.circuits[source.circuit]
                    learning_circuits[index] = circuit.untwirl(bits[source.circuit])
                else:
                    learning_circuits[index] = source.samples.bits
            fits = fit_layers(self._noise, learning_circuits)
            rates = np.concatenate([fit.physical() for fit in fits])
            self._adopt(rates, self._with_paulis(rates))

    def label(self, job: SamplerJobRecord) -> str | None:
        """What `job` is sent with, for `accept` to know it by."""
        if self._noise.rates is None or not self._has_paulis(job):
            return None
        return _label(self._noise.rates, self._record.circuits)

    def accept(self, job: SamplerJobRecord, label: str | None) -> None:
        """Make sure that the record has the Paulis that `job` was sent with, to read its bits by.

        If `label` has other rates than the record, and no data job has been accepted yet, the
        record's circuits are rebuilt in place with the label's rates. Dry runs, and jobs with no
        Paulis, need no check.

        Raises:
            JobGoneError: If the record cannot be made to match the job.
        """
        if self._record.dry_run or not self._has_paulis(job):
            return
        with self._lock:
            # A local job has no label, and nor has one that 0.3.0 sent. Its record has its Paulis.
            matches = not self.pending and label in (None, self.label(job))
            if not matches and label is not None and not self._accepted:
                rates = _rates(label)
                circuits = self._with_paulis(rates)
                if matches := _label(rates, circuits) == label:
                    self._adopt(rates, circuits)
            if not matches:
                raise JobGoneError(
                    f"Job {job.job_id} was sent by another process, with other Paulis than this "
                    "run has, so its data cannot be read here"
                )
            self._accepted.add(job)

    def _adopt(self, rates: Floats, circuits: list[RunCircuit]) -> None:
        # One statement, so that an interrupt hardly ever leaves the circuits without their rates.
        self._record.circuits[:], self._noise.rates = circuits, rates

    def _learning_circuits(self) -> set[int]:
        """The index of each noise-learning circuit, among the recipe's calibrations."""
        return {index for by_depth in self._noise.learning_circuits for index in by_depth.values()}

    def _has_paulis(self, job: SamplerJobRecord) -> bool:
        scalings = (self._noise.circuits.get(sets.circuit) for sets in job.ranges)
        return any(scaling is not None and scaling.injects for scaling in scalings)

    def _with_paulis(self, rates: Floats) -> list[RunCircuit]:
        """A new list of the run's circuits, with the Paulis of `rates` in place of any they have.

        The Paulis are drawn from the run's seed, so the same rates always give the same ones.
        """
        noise = self._noise
        circuits = list(self._record.circuits)
        # A Pauli is its own inverse, so putting the same ones in again takes them out.
        for inserted_rates in [rates] if noise.rates is None else [noise.rates, rates]:
            rng = np.random.Generator(np.random.PCG64(noise.seed))
            noise_scales = circuit_noise_scales(self._record.recipe, inserted_rates)
            for place, noise_scale in noise_scales.items():
                circuit = circuits[place]
                if isinstance(circuit, GateTwirledCircuit) and circuit.dressings is not None:
                    angles, insertions = noise.circuits[place].inject(
                        circuit.angles, circuit.dressings, inserted_rates, noise_scale, rng
                    )
                    circuits[place] = replace(circuit, angles=angles, insertions=insertions)
        return circuits


def _label(rates: Floats, circuits: list[RunCircuit]) -> str:
    """The rates, and a checksum of the signs that they gave. Another release might give others."""
    checksum = 0
    for circuit in circuits:
        if isinstance(circuit, GateTwirledCircuit) and circuit.insertions is not None:
            checksum = zlib.crc32(circuit.insertions.signs.tobytes(), checksum)
    return f"{b64encode(rates.astype('<f8').tobytes()).decode()} {checksum}"


def _rates(label: str) -> Floats:
    return np.frombuffer(b64decode(label.split()[0]), "<f8").astype(float)
