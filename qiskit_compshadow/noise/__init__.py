"""The public names of the simulated devices. Their code is in `simulation.noise`."""
