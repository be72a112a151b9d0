"""The measured bits that a dynamic circuit sends to IBM's control logic.

A condition needs a broadcast of the bits that it tests, unless the same ones were sent before and
have not been written since. The controller has room for only so many in one job.
"""

from collections.abc import Iterator, Mapping

from qiskit.circuit import Clbit, ForLoopOp, QuantumCircuit

from ..common.circuits import tested_bits

MAX_JOB_BROADCASTS = 2400
"""IBM's figure for the broadcasts of one bit that a job may have."""

_MORE_FOR_A_BIT = (MAX_JOB_BROADCASTS / 300 - 1) / 59
"""IBM gives 300 broadcasts of 60 bits. Between its two figures, the room is taken to be linear."""


def count_broadcasts(circuit: QuantumCircuit) -> float:
    """The room that one parameter set takes, in broadcasts of one bit."""
    if not circuit.has_control_flow_op():
        return 0.0
    sizes = _broadcast_sizes(circuit, {bit: bit for bit in circuit.clbits}, set())
    return sum(1 + _MORE_FOR_A_BIT * (size - 1) for size in sizes)


def _broadcast_sizes(
    circuit: QuantumCircuit, outer: Mapping[Clbit, Clbit], sent: set[frozenset[object]]
) -> Iterator[int]:
    """`outer` names each bit as the whole circuit does, and `sent` holds what is up to date."""
    for step in circuit.data:
        bits = [outer[bit] for bit in step.clbits]
        if not step.is_control_flow():
            written = set(bits)
            stale = [old for old in sent if step.name == "store" or not written.isdisjoint(old)]
            sent.difference_update(stale)
            continue
        operation = step.operation
        tested = frozenset(outer.get(source, source) for source in tested_bits(operation))
        if tested and tested not in sent:
            sent.add(tested)
            yield len(tested)
        repeats = len(operation.params[0]) if isinstance(operation, ForLoopOp) else 1
        for block in list(operation.blocks) * repeats:
            yield from _broadcast_sizes(block, dict(zip(block.clbits, bits, strict=True)), sent)
