"""Pictures of plain data: arrays, names and DOLFINx functions. Callers import them late, as matplotlib loads slowly."""
