"""Turns measured bits into values and error bars, and keeps calibrations."""
