"""A sampler for wide Clifford circuits. It needs Stim."""

from ..simulation.noise.clifford import CliffordSampler as CliffordSampler
