"""Sends a run. Under PEA and PEC that may take two stages, as the data needs the learned noise."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ..auxiliary.layer_noise import circuit_gains, fit_layers
from ..common.arrays import Bytes
from ..estimation.calibration import PendingCalibration
from ..execution.interface import Runner
from ..execution.splitting import SamplerJobRecord
from ..transpiler.twirled import GateTwirledCircuit
from .job import CompShadowJob, bits_of_stage, record_of, send_unsent
from .record import RunRecord


def send_run(
    job: CompShadowJob,
    runner: Runner,
    rng: np.random.Generator,
    replacements: Mapping[SamplerJobRecord, Sequence[SamplerJobRecord]] | None = None,
) -> None:
    """Submit each part that has not been sent. A retry first replaces those that are missing."""
    record = record_of(job)
    noise = record.recipe.layer_noise
    # A dry run is only priced, and Paulis change no price.
    if noise is not None and noise.pending and not record.dry_run:
        taken = record.recipe.new_circuits()
        probes = {taken[i] for layer in noise.probes for i in layer.values() if i in taken}
        send_unsent(job, runner, rng, replacements, probes)
        put_paulis_in(record, bits_of_stage(job, probes))
        replacements = replacements and {}
    send_unsent(job, runner, rng, replacements)


def put_paulis_in(record: RunRecord, bits: Mapping[int, Bytes]) -> None:
    """Finish the data circuits, if they still lack their Paulis. `bits` has those of the probes.

    The outcome depends only on the record and the bits. So a process that has loaded the run can
    read data that another has sent.
    """
    recipe, noise = record.recipe, record.recipe.layer_noise
    if noise is None or not noise.pending:
        return
    probes = {}
    for index in {index for layer in noise.probes for index in layer.values()}:
        if isinstance(source := recipe.calibrations[index], PendingCalibration):
            probes[index] = record.circuits[source.circuit].untwirl(bits[source.circuit])
        else:
            probes[index] = source.samples.bits
    rates = np.concatenate([fit.physical() for fit in fit_layers(noise, probes)])
    rng, circuits = np.random.Generator(np.random.PCG64(noise.seed)), list(record.circuits)
    for place, gain in circuit_gains(recipe, rates).items():
        circuit, scaling = circuits[place], noise.circuits[place]
        if isinstance(circuit, GateTwirledCircuit) and circuit.dressings is not None:
            angles, strikes = scaling.inject(circuit.angles, circuit.dressings, rates, gain, rng)
            circuits[place] = replace(circuit, angles=angles, strikes=strikes)
    record.circuits[:], noise.rates = circuits, rates
