"""Checks what the user passes to `run()`, and turns it into terms on physical qubits."""
