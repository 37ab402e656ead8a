"""A fast path through FITS files: where the frames lie, and windows onto them.

Astropy's reader loads a whole cube when it is scaled, and spends a millisecond on each header.
The tests hold this one to the same results.
"""
