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
    """The controller's room that one parameter set of `circuit` takes, in one-bit broadcasts."""
    if not circuit.has_control_flow_op():
        return 0.0
    sizes = _broadcast_sizes(circuit, {bit: bit for bit in circuit.clbits}, set())
    return sum(1 + _MORE_FOR_A_BIT * (size - 1) for size in sizes)


def _broadcast_sizes(
    circuit: QuantumCircuit,
    outer_bits: Mapping[Clbit, Clbit],
    fresh_broadcasts: set[frozenset[object]],
) -> Iterator[int]:
    """Yield the number of bits in each broadcast that the conditions of `circuit` need.

    Every branch counts, and the body of a `for` loop counts as often as it runs.

    Args:
        circuit: The whole circuit, or a block of its control flow.
        outer_bits: For each clbit of `circuit`, the clbit of the whole circuit that it stands for.
        fresh_broadcasts: The groups of bits that were broadcast and not written since. It is
            updated in place. A `store` is taken to outdate them all.
    """
    for step in circuit.data:
        bits = [outer_bits[bit] for bit in step.clbits]
        if not step.is_control_flow():
            written_bits = set(bits)
            stale_broadcasts = [
                old
                for old in fresh_broadcasts
                if step.name == "store" or not written_bits.isdisjoint(old)
            ]
            fresh_broadcasts.difference_update(stale_broadcasts)
            continue
        operation = step.operation
        condition_bits = frozenset(
            outer_bits.get(source, source) for source in tested_bits(operation)
        )
        if condition_bits and condition_bits not in fresh_broadcasts:
            fresh_broadcasts.add(condition_bits)
            yield len(condition_bits)
        repeats = len(operation.params[0]) if isinstance(operation, ForLoopOp) else 1
        for block in list(operation.blocks) * repeats:
            yield from _broadcast_sizes(
                block, dict(zip(block.clbits, bits, strict=True)), fresh_broadcasts
            )
