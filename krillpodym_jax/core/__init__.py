"""The grid, the clock and parameters: what every other folder is written in."""
