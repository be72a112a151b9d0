"""The combiner that extrapolates to zero noise."""
