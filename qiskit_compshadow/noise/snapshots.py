"""Quick simulators of IBM's fake backends."""

from ..simulation.noise.snapshot_noise import snapshot_simulator as snapshot_simulator
