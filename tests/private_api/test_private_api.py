"""If a dependency drops a private name that we use, that is an error and never a wrong value."""

import pytest
import samplomatic
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import SamplerV2

from qiskit_compshadow import CompShadowEstimator
from tests.helpers import PEC, estimate, flip, ghz, noisy_aer


def test_a_sampler_whose_seed_has_moved():
    class Renamed(SamplerV2):
        seed = 7

    estimator = CompShadowEstimator(AerSimulator(), sampler=Renamed(seed=7))
    with pytest.raises(RuntimeError, match=r"SamplerV2\._seed, which qiskit-aer \d"):
        estimator.run([(ghz(2), "XX")])


def test_a_noise_model_whose_tables_have_moved():
    backend = noisy_aer(cx=flip(0.1).tensor(flip(0.1)))
    del backend.options.noise_model._default_quantum_errors
    with pytest.raises(RuntimeError, match=r"_default_quantum_errors.*Upgrade qiskit-compshadow"):
        CompShadowEstimator(backend).plan([(ghz(2), "XX")])


def test_a_template_whose_barriers_have_other_labels(monkeypatch):
    build = samplomatic.build

    def relabelled(circuit):
        template, samplex = build(circuit)
        for position, step in enumerate(template.data):
            if step.name == "barrier":
                barrier = type(step.operation)(len(step.qubits), label=f"box {step.label}")
                template.data[position] = step.replace(operation=barrier)
        return template, samplex

    monkeypatch.setattr(samplomatic, "build", relabelled)
    with pytest.raises(RuntimeError, match="barriers that are labelled"):
        estimate(AerSimulator(), ghz(2), "XX", resilience=PEC)
