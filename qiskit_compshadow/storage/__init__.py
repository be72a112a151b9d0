"""The files that users save: jobs, calibrations and learning, as versioned JSON."""
