"""The compression pass and its plugin, which write a tail in a device's own gates."""
