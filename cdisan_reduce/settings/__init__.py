"""The one schema from which come keywords, flags, configuration files and cache keys."""
