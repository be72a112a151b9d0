"""The transpiler pass that gathers each register's parity on a few qubits before measuring.

A register's support is the qubits that are measured into it. A forest is trees of CNOTs that gather
the parity of a support on a few qubits, the roots, which are the only ones measured. A tree may
relay through qubits outside the support. A tail is any Clifford gates with the roots that are
measured after them, so a forest is one kind of tail.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, Literal

from qiskit.circuit import Barrier, Clbit, Measure
from qiskit.circuit.equivalence_library import SessionEquivalenceLibrary
from qiskit.dagcircuit import DAGCircuit, DAGOpNode
from qiskit.transpiler import Target, TransformationPass, TranspileLayout, TranspilerError
from qiskit.transpiler.passes import BasisTranslator, GateDirection

from ..compression.tail import Tail
from ..options import CompShadowOptions, Strategy
from ..planning.device import Device
from ..planning.forests.search import ForestConstraints, choose_forest
from .native import PlacedGate, compression_gates, is_ready

_SETTINGS = ("strategy", "readout_qubit", "max_depth", "chain")


class CompressParity(TransformationPass):
    """Rewrite final measurements so that fewer qubits are read, and each register keeps its parity.

    The roots are measured into bits of the register, and its other bits stay 0. The pass neither
    twirls nor calibrates. It expects physical qubits and emits native gates, so it belongs after
    the optimization stage. A dict in `circuit.metadata["compshadow"]` overrides its arguments.

    Example:
        >>> from qiskit import QuantumCircuit
        >>> from qiskit.providers.fake_provider import GenericBackendV2
        >>> circuit = QuantumCircuit(3)
        >>> circuit.measure_all()
        >>> CompressParity(GenericBackendV2(3, seed=1).target)(circuit).count_ops()["measure"]
        1
    """

    def __init__(
        self,
        target: Target,
        *,
        strategy: Strategy = "single",
        readout_qubit: int | Literal["ancilla"] | None = None,
        max_depth: int | None = None,
        chain: bool = False,
    ) -> None:
        """Set up the pass for `target`. The other arguments are those of `CompShadowOptions`."""
        super().__init__()
        self._target = target
        values = strategy, readout_qubit, max_depth, chain
        self._settings = dict(zip(_SETTINGS, values, strict=True))
        self._pad = False
        self._turned = frozenset[int]()

    def run(self, dag: DAGCircuit) -> DAGCircuit:
        """Replace the final measurements of `dag` by CNOTs and measurements of the roots.

        `dag` is changed in place. A root that was measured into its register keeps its classical
        bit, and any other root takes the bit of a qubit that is no longer measured.

        Returns:
            The compressed circuit, translated if the target lacks the gates that the pass writes.
        """
        index = {qubit: place for place, qubit in enumerate(dag.qubits)}
        registers = _final_measurements(dag)
        if not registers:
            return dag
        supports = [sorted(index[node.qargs[0]] for node in nodes) for nodes in registers]
        device, tails = self._plan(dag, supports)
        readouts: list[tuple[int, Clbit]] = []
        for nodes, tail in zip(registers, tails, strict=True):
            bit_of_qubit = {index[node.qargs[0]]: node.cargs[0] for node in nodes}
            spare_bits = (bit for qubit, bit in bit_of_qubit.items() if qubit not in tail.roots)
            readouts += [(root, bit_of_qubit.get(root) or next(spare_bits)) for root in tail.roots]
            for node in nodes:
                dag.remove_op_node(node)
        joint_tail = Tail((g for tail in tails for g in tail.gates), (root for root, _ in readouts))
        _append(
            dag,
            joint_tail,
            compression_gates(joint_tail, device, self._pad, self._turned),
            readouts,
        )
        return dag if is_ready(device) else translate(dag, self._target)

    def _plan(self, dag: DAGCircuit, supports: list[list[int]]) -> tuple[Device, list[Tail]]:
        """Choose a forest of CNOTs for each register's qubits, so that no two forests touch.

        Args:
            dag: The circuit, on physical qubits.
            supports: For each register, the qubits that are measured into it.

        Returns:
            The planner's view of the target, and the forest of each register.

        Raises:
            TranspilerError: If the circuit is wider than the target, or `readout_qubit` is taken by
                another register.
        """
        device = Device(self._target, dag.num_qubits())
        options = self._options((dag.metadata or {}).get("compshadow", {}))
        width = dag.num_qubits()
        if self._target.num_qubits and width > self._target.num_qubits:
            raise TranspilerError(
                f"The circuit has {width} qubits and the target has {self._target.num_qubits}. "
                "Run CompressParity on a circuit that is already laid out."
            )
        transpile_layout = TranspileLayout.from_property_set(dag, self.property_set)
        layout = range(width) if transpile_layout is None else transpile_layout.final_index_layout()
        busy_qubits = {
            dag.find_bit(qubit).index
            for node in dag.op_nodes(include_directives=False)
            if node.name != "delay"
            for qubit in node.qargs
        }
        # No register may relay through another's qubits, or through those of an earlier forest.
        taken_qubits = {
            *range(width, device.num_qubits),
            *(q for support in supports for q in support),
        }
        forests: list[Tail] = []
        for support in supports:
            barred_qubits = taken_qubits.difference(support)
            constraints = ForestConstraints.from_options(
                options, layout, busy_qubits | barred_qubits, width
            )
            if constraints.root in barred_qubits:
                raise TranspilerError(
                    f"readout_qubit {options.readout_qubit} cannot serve every register. Measure "
                    "into one register, or leave it unset."
                )
            forest = choose_forest(
                device.without(barred_qubits), support, constraints.avoiding(barred_qubits)
            )
            forests.append(forest)
            taken_qubits.update(forest.qubits)
        return device, forests

    def _options(self, overrides: Any) -> CompShadowOptions:
        """The pass's settings with a circuit's `overrides`, as checked options."""
        if not isinstance(overrides, Mapping) or not overrides.keys() <= set(_SETTINGS):
            raise ValueError(
                f"circuit.metadata['compshadow'] is {overrides!r}; give a dict with keys among "
                f"{', '.join(_SETTINGS)}."
            )
        options = CompShadowOptions.coerce({**self._settings, **overrides})
        options.check()
        return options


class CompressPlannedTail(CompressParity):
    """The pass for a circuit that measures the roots of a tail that is already planned."""

    def __init__(self, device: Device, tail: Tail, turned: frozenset[int]) -> None:
        """Set up the pass to write `tail`, with delays that fix its timing.

        `turned` has the qubits that have already had the Hadamard which their first gate needs.
        """
        super().__init__(device.target)
        self._device = device
        self._tail = tail
        self._pad = True
        self._turned = turned

    def _plan(self, dag: DAGCircuit, supports: list[list[int]]) -> tuple[Device, list[Tail]]:
        return self._device, [self._tail]


def translate(dag: DAGCircuit, target: Target) -> DAGCircuit:
    """Rewrite rz, sx, x and cx for a target that has other gates."""
    basis = BasisTranslator(SessionEquivalenceLibrary, None, target)
    dag = basis.run(dag)
    if (coupling := target.build_coupling_map()) is not None:
        dag = basis.run(GateDirection(coupling, target).run(dag))
    return dag


def _final_measurements(dag: DAGCircuit) -> list[list[DAGOpNode]]:
    """The measurements that can be rewritten, grouped by the registers that hold their bits.

    A measurement can be rewritten if only barriers and delays follow it on its qubit, and its bit
    is in a register and is used by nothing else.
    """
    registers_of_bit = defaultdict(list)
    for register in dag.cregs.values():
        for bit in register:
            registers_of_bit[bit].append(register.name)
    registers = defaultdict(list)
    for qubit in dict.fromkeys(node.qargs[0] for node in dag.named_nodes("measure")):
        nodes = reversed(list(dag.nodes_on_wire(qubit, only_ops=True)))
        last_node = next(node for node in nodes if node.name not in ("barrier", "delay"))
        bit = last_node.cargs[0] if last_node.name == "measure" else None
        # A bit that anything else reads or writes must keep its own measurement.
        if bit in registers_of_bit and len(list(dag.nodes_on_wire(bit, only_ops=True))) == 1:
            registers[tuple(registers_of_bit[bit])].append(last_node)
    return list(registers.values())


def _append(
    dag: DAGCircuit,
    tail: Tail,
    steps: Sequence[PlacedGate],
    readouts: Sequence[tuple[int, Clbit]],
) -> None:
    """Append a tail's native gates between barriers, and then its measurements, in place.

    Args:
        dag: The circuit to extend.
        tail: Gives the qubits of the barriers. A tail with no gates gets only the first barrier.
        steps: The tail's native gates, each with its qubits.
        readouts: Each qubit to measure, with its classical bit.
    """
    wires = dag.qubits
    fence = Barrier(len(tail.qubits)), [wires[q] for q in tail.qubits]
    dag.apply_operation_back(*fence, check=False)
    for gate, qubits in steps:
        dag.apply_operation_back(gate, [wires[q] for q in qubits], check=False)
    if tail.gates:
        dag.apply_operation_back(*fence, check=False)
    for root, bit in readouts:
        dag.apply_operation_back(Measure(), [wires[root]], [bit], check=False)
