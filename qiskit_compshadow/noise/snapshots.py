"""Quick simulators of IBM's fake backends."""

from ..simulation.noise.snapshots import snapshot_simulator as snapshot_simulator
