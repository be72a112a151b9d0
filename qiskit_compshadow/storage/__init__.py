"""What saved files are made of, versioned JSON written atomically, and the calibrations file."""
