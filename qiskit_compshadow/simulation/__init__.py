"""Simulates circuits on this machine, with the noise of a device."""
