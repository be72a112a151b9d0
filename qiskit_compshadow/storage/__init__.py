"""Versioned JSON files, written atomically."""
