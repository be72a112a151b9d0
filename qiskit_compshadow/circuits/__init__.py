"""Turns a plan into the circuits and the parameter sets that are sent."""
