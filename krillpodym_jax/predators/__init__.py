"""Predators: their demand for krill, what a change in it does, and the krill near colonies."""
