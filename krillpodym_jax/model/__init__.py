"""Forcing, biology and transport joined into runs: `simulate` streams, and `Model` has gradients."""
