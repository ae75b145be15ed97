"""Points and their shapes, precision, time and results: what every other folder builds on."""
