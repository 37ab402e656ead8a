"""Simulated recordings, probe design and planning."""
