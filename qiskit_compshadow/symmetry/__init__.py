"""Shifts a Hamiltonian by its symmetries, so that errors cost its energy less."""
