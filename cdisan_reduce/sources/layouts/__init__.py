"""The four layouts: from tagged cubes to a plan of which frame belongs to which set."""
