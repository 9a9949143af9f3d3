"""Observations, regions, and how a run is compared with them."""
