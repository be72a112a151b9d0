"""The figures of the paper, and one of our own. See `catalog` for what each module holds."""
