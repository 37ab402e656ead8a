"""Runs a source through frame steps into moments, on threads, processes or a cluster."""
