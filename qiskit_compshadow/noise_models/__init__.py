"""Reads the user's Aer noise model, without importing Aer or simulating anything."""
