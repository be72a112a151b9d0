"""A sampler for wide Clifford circuits. It needs Stim."""

from ..simulation.noise.clifford_sampler import CliffordSampler as CliffordSampler
