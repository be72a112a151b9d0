"""A run from its price to its result: the job, its record, and what lasts between runs."""
