"""Case files, mesh files, measured data, results and checkpoints."""
