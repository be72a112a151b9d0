"""Chooses forests, groups and shots from the calibration data in a `Target`."""
