"""Reference circuits, which measure the error that a method leaves, and the allowance for it."""
