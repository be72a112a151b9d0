"""The noise scaler that repeats gates and their inverses."""
