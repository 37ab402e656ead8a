"""Regenerate the results of Nishikawa (2022), by feeding the simulator to the reducer."""
