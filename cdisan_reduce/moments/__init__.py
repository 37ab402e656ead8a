"""The kernel, its table of sums, and the screening of sets. It knows nothing of recordings."""
