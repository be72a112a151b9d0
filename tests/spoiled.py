"""Simulated devices that are sound or spoiled on purpose, and checks of them on many seeds.

The suite checks each once. For more: python -m tests.spoiled 20
"""

import contextlib
import io
import sys
import tempfile
from collections import Counter
from dataclasses import replace

from qiskit_compshadow import FakeZuchongzhi21, check_backend
from qiskit_compshadow.noise.clifford import CliffordSampler
from qiskit_compshadow.noise.snapshots import snapshot_simulator
from qiskit_compshadow.simulation.noise.readout_model import flip_matrix
from tests.helpers import fake


class Drifting(CliffordSampler):
    """With each job, every qubit is misread once more in 200 shots."""

    def run(self, pubs, *, shots=None):
        job, readout = super().run(pubs, shots=shots), self.noise.readout
        flips = [flip_matrix(0.005, 0.005) @ matrix for matrix in readout.flips]
        self.noise.readout = replace(readout, flips=flips)
        return job


def model(name, **noise):
    return snapshot_simulator(fake(name), **noise)


def on_stim(backend, seed, truth=None, kind=CliffordSampler):
    """The arguments for a device that reports the errors of `backend`, and has those of `truth`."""
    return {"mode": backend, "sampler": kind((truth or backend).noise, seed)}


def worse(seed, **scales):
    return on_stim(FakeZuchongzhi21(), seed, FakeZuchongzhi21(**scales))


USUAL_STARTS = {"preparation_share": 0.25, "readout_excitation": 0.001, "reset_memory": 0.003}

# Each with the verdict that must fail, if any.
DEVICES = {
    "Manila": (lambda seed: {"mode": fake("ManilaV2")}, None),
    "Torino": (lambda seed: {"mode": fake("Torino")}, None),
    "Miami": (lambda seed: on_stim(model("Miami"), seed), None),
    "Zuchongzhi": (lambda seed: on_stim(FakeZuchongzhi21(), seed), None),
    "Kingston, imperfect starts": (lambda s: on_stim(model("Kingston", **USUAL_STARTS), s), None),
    "drifting readout": (
        lambda seed: on_stim(model("Kingston"), seed, kind=Drifting),
        "two calibrations",
    ),
    "gates 4 times worse": (lambda seed: worse(seed, gate_scale=4), "gate errors"),
    "readout 3 times worse": (lambda seed: worse(seed, readout_scale=3), "readout errors"),
    "readout excites at 1%": (
        lambda seed: on_stim(model("Kingston", readout_excitation=0.01), seed),
        "readout excitation",
    ),
    "2% of wrong starts": (
        lambda seed: on_stim(model("Kingston", preparation_probabilities=0.02), seed),
        "preparation errors",
    ),
}


def check(name, seed, out):
    return check_backend(**DEVICES[name][0](seed), out=out, ask=False, seed=seed)


def main(seeds):
    wrong = False
    for name, (_, fault) in DEVICES.items():
        with tempfile.TemporaryDirectory() as out, contextlib.redirect_stdout(io.StringIO()):
            failures = [check(name, seed, out).failures for seed in range(seeds)]
        counts = Counter(failure for own in failures for failure in own)
        print(f"{name}: {failures.count([])} of {seeds} pass. Failed: {dict(counts)}", flush=True)
        wrong |= counts[fault] < seeds if fault else bool(counts)
    return wrong


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1])))
