"""The public calls that reduce, inject and merge. Each is a thin door to the engine."""
