"""The plugin behind `transpile(..., optimization_method="compshadow")`."""

from qiskit.transpiler import PassManager, PassManagerConfig, Target
from qiskit.transpiler.preset_passmanagers.plugin import (
    PassManagerStagePlugin,
    PassManagerStagePluginManager,
)


class CompShadowPlugin(PassManagerStagePlugin):
    """Qiskit's own optimization stage, followed by `CompressParity`.

    Level 3 may move qubits until that stage ends, so compression cannot come any earlier.
    """

    def pass_manager(
        self, pass_manager_config: PassManagerConfig, optimization_level: int | None = None
    ) -> PassManager:
        """Build Qiskit's default optimization stage, with `CompressParity` after it.

        If the configuration has no target with instructions, one is made from its basis gates and
        coupling map.
        """
        # Qiskit loads every plugin for every transpilation, so this module must stay light.
        from .compress import CompressParity

        config = pass_manager_config
        target = pass_manager_config.target
        if target is None or not target.operation_names:
            names = set(config.basis_gates or ("rz", "sx", "x", "cx")) | {"measure"}
            target = Target.from_configuration(sorted(names), coupling_map=config.coupling_map)
        stage = PassManagerStagePluginManager().get_passmanager_stage(
            "optimization", "default", config, optimization_level
        )
        return (stage or PassManager()) + PassManager([CompressParity(target)])
