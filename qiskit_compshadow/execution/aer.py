"""Sends circuits to a simulator on this machine."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from qiskit.providers import BackendV2

from ..common.arrays import Bytes
from ..common.pieces import SamplerPubTuple, join_bits, whole_pubs
from ..common.progress import Advance
from ..simulation.aer_faults import check_delays
from .background import BackgroundRunner
from .interface import SweptCircuit


class AerRunner(BackgroundRunner):
    """An `AerSimulator`, one of IBM's snapshots, or one of our own noise models.

    The simulation is imported late, since Aer is slow to import.
    """

    def __init__(
        self, backend: BackendV2, options: dict[str, Any], progress: bool, simulator: BackendV2
    ) -> None:
        """`simulator` does the work. It is `backend`, or a quicker one with the same noise."""
        super().__init__(backend, options, progress)
        self._simulator = simulator

    def check(self, circuits: Sequence[SweptCircuit]) -> None:
        """Raise ValueError for what cannot be simulated, or has no room in memory."""
        from ..simulation.sampling import check_circuit

        check_delays(swept.circuit for swept in circuits)
        for swept in {id(swept.circuit): swept for swept in circuits}.values():
            check_circuit(swept.circuit, swept.parameters, self._simulator)

    def _sample(
        self, pubs: Sequence[SamplerPubTuple], rng: np.random.Generator, advance: Advance
    ) -> list[Bytes]:
        from ..simulation.sampling import sample_pieces

        return join_bits(pubs, sample_pieces(self._simulator, whole_pubs(pubs), rng, advance))
