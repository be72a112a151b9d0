"""The transpiler pass."""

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
        """Compress the final measurements of `dag`, in place."""
        index = {qubit: place for place, qubit in enumerate(dag.qubits)}
        registers = _final_measurements(dag)
        if not registers:
            return dag
        supports = [sorted(index[node.qargs[0]] for node in nodes) for nodes in registers]
        device, tails = self._plan(dag, supports)
        readouts: list[tuple[int, Clbit]] = []
        for nodes, tail in zip(registers, tails, strict=True):
            bits = {index[node.qargs[0]]: node.cargs[0] for node in nodes}
            spare = (bit for qubit, bit in bits.items() if qubit not in tail.roots)
            readouts += [(root, bits.get(root) or next(spare)) for root in tail.roots]
            for node in nodes:
                dag.remove_op_node(node)
        whole = Tail((g for tail in tails for g in tail.gates), (root for root, _ in readouts))
        _append(dag, whole, compression_gates(whole, device, self._pad, self._turned), readouts)
        return dag if is_ready(device) else translate(dag, self._target)

    def _plan(self, dag: DAGCircuit, supports: list[list[int]]) -> tuple[Device, list[Tail]]:
        """Choose a forest of CNOTs for each register's qubits, so that no two forests touch."""
        device = Device(self._target, dag.num_qubits())
        options = self._options((dag.metadata or {}).get("compshadow", {}))
        width = dag.num_qubits()
        if self._target.num_qubits and width > self._target.num_qubits:
            raise TranspilerError(
                f"The circuit has {width} qubits and the target has {self._target.num_qubits}. "
                "Run CompressParity on a circuit that is already laid out."
            )
        placed = TranspileLayout.from_property_set(dag, self.property_set)
        layout = range(width) if placed is None else placed.final_index_layout()
        busy = {
            dag.find_bit(qubit).index
            for node in dag.op_nodes(include_directives=False)
            if node.name != "delay"
            for qubit in node.qargs
        }
        # No register may relay through another's qubits, or through those it has already taken.
        taken = {*range(width, device.num_qubits), *(q for support in supports for q in support)}
        forests: list[Tail] = []
        for support in supports:
            barred = taken.difference(support)
            constraints = ForestConstraints.from_options(options, layout, busy | barred, width)
            if constraints.root in barred:
                raise TranspilerError(
                    f"readout_qubit {options.readout_qubit} cannot serve every register. Measure "
                    "into one register, or leave it unset."
                )
            forest = choose_forest(device.without(barred), support, constraints.avoiding(barred))
            forests.append(forest)
            taken.update(forest.qubits)
        return device, forests

    def _options(self, overrides: Any) -> CompShadowOptions:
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
        """`turned` is that of `compression_gates`."""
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
    """The measurements that can be rewritten, grouped by the registers that hold their bits."""
    homes = defaultdict(list)
    for register in dag.cregs.values():
        for bit in register:
            homes[bit].append(register.name)
    registers = defaultdict(list)
    for qubit in dict.fromkeys(node.qargs[0] for node in dag.named_nodes("measure")):
        nodes = reversed(list(dag.nodes_on_wire(qubit, only_ops=True)))
        last = next(node for node in nodes if node.name not in ("barrier", "delay"))
        bit = last.cargs[0] if last.name == "measure" else None
        # A bit that anything else reads or writes must keep its own measurement.
        if bit in homes and len(list(dag.nodes_on_wire(bit, only_ops=True))) == 1:
            registers[tuple(homes[bit])].append(last)
    return list(registers.values())


def _append(
    dag: DAGCircuit,
    tail: Tail,
    steps: Sequence[PlacedGate],
    readouts: Sequence[tuple[int, Clbit]],
) -> None:
    """Append a tail's native gates between barriers, and then its measurements."""
    wires = dag.qubits
    fence = Barrier(len(tail.qubits)), [wires[q] for q in tail.qubits]
    dag.apply_operation_back(*fence, check=False)
    for gate, qubits in steps:
        dag.apply_operation_back(gate, [wires[q] for q in qubits], check=False)
    if tail.gates:
        dag.apply_operation_back(*fence, check=False)
    for root, bit in readouts:
        dag.apply_operation_back(Measure(), [wires[root]], [bit], check=False)
