"""The noise scaler that inserts Paulis by a learned model: that of PEA and PEC."""
