"""A simulator for narrow circuits, which does the work that parameter sets share only once."""
