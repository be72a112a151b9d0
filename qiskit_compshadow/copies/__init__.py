"""Runs copies of a small circuit side by side: finds their regions, and tiles the tasks."""
