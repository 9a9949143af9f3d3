"""The grid, the clock, the state, and the weekly step with its scan."""
