"""Faults that affect whole sets: an open loop, cloud, and frames out of step with their tags.

They are judged on a small sample of probed pixels, which is cheap enough to read before the
kernel adds a batch.
"""
