"""Emits forests as native gates: the pass, its plugin, and the estimator's templates."""
