"""Checks that Qiskit finds the plugin of an installed package by its entry point alone."""

import sys

from qiskit import QuantumCircuit, transpile
from qiskit.providers.fake_provider import GenericBackendV2

circuit = QuantumCircuit(4)
circuit.measure_all()
native = transpile(circuit, GenericBackendV2(4, seed=1), optimization_method="compshadow")
if native.count_ops()["measure"] != 1:
    sys.exit("The plugin did not compress the measurements.")
if not str(sys.modules["qiskit_compshadow"].__file__).startswith(sys.prefix):
    sys.exit("The package came from the checkout, not from the environment.")
