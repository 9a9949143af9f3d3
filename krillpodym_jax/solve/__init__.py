"""Schedules over the step: the stream, the scan, the equilibrium and the yearly adjoint."""
