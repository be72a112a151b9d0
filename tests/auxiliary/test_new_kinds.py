"""What docs/architecture.md promises to whoever adds a kind of measurement."""

import numpy as np
import pytest
from qiskit.circuit import ClassicalRegister, Parameter, QuantumCircuit, QuantumRegister
from scipy.sparse import csr_array

from qiskit_compshadow.auxiliary import KINDS
from qiskit_compshadow.common.arrays import make_masks
from qiskit_compshadow.common.circuits import REGISTER
from qiskit_compshadow.compression.forest import Forest
from qiskit_compshadow.estimation.corrections import Correction, TermFactors
from qiskit_compshadow.planning.auxiliary import (
    AuxiliaryMeasurement,
    AuxiliaryNeeds,
    AuxiliaryRequest,
    PlainContents,
)
from tests.helpers import (
    assert_agrees,
    assert_standard_normal,
    flipped,
    line_device,
    make_estimator,
)


class Coin(AuxiliaryMeasurement):
    """Tosses a biased coin on qubit 1. Its mean, of about 1/2, scales every value."""

    name = "coin"

    @classmethod
    def needs(cls, run):
        return AuxiliaryNeeds([(cls(Forest.direct([1])), AuxiliaryRequest(2000, 100, False))])

    def contents(self, device):
        circuit = QuantumCircuit(QuantumRegister(2, "q"), ClassicalRegister(1, REGISTER))
        circuit.rz(Parameter("set"), 1)
        circuit.sx(1)
        circuit.rz(2 * np.pi / 3, 1)
        circuit.sx(1)
        circuit.measure(1, 0)
        return PlainContents(circuit, (1,))

    def identity(self, device, options):
        return [self.name]


class CoinCorrection(Correction):
    factors_name = "coin_factors"

    def __init__(self, samples, qubits, served):
        [[self.mean]], [[self.variance]], _ = samples.measure(make_masks([[0]], 1), None)

    def factors(self, part):
        return TermFactors(*np.full((3, len(part.masks)), self.mean))

    def sensitivities(self, parts):
        return csr_array(np.full((sum(len(part.masks) for part in parts), 1), 1 / self.mean))

    def variances(self, slopes):
        return self.loadings(slopes)[:, 0] ** 2

    def loadings(self, slopes):
        return np.sqrt(self.variance) * slopes.toarray()

    def rare_outcome_shifts(self, slopes):
        return np.zeros(slopes.shape[0])


@pytest.fixture
def coin(monkeypatch):
    monkeypatch.setitem(KINDS, Coin, CoinCorrection)


def test_a_listed_kind_is_priced_sent_reused_and_saved(coin, tmp_path):
    backend, pubs = line_device(2, readout=[0.03, 0]), [(flipped(1, 0), "Z")]
    estimator = make_estimator(backend)
    plan, job = estimator.plan(pubs), estimator.run(pubs)
    result = job.result()
    assert plan.total_shots == result.metadata["total_shots"]
    assert result[0].metadata["coin_factors"]["Z0"] == pytest.approx(0.5, abs=0.1)
    assert_agrees(result[0].data, -0.5, most=0.03)
    job.save(tmp_path / "job.json")
    loaded = make_estimator(backend).load_job(tmp_path / "job.json").result()[0].data
    assert (loaded.evs, loaded.stds) == (result[0].data.evs, result[0].data.stds)
    estimator.save_calibrations(tmp_path / "calibrations.json")
    later = make_estimator(backend)
    later.load_calibrations(tmp_path / "calibrations.json")
    assert later.run(pubs).result().metadata["reused_calibrations"] == 2


@pytest.mark.slow
def test_and_its_noise_counts_in_the_stds(coin):
    estimator = make_estimator(line_device(2, readout=[0.03, 0]), calibration_max_age=0)
    runs = [estimator.run([(flipped(1, 0), "Z")]).result()[0].data for _ in range(40)]
    assert_standard_normal([(data.evs + 0.5) / data.stds for data in runs])
