"""Forcing, biology and transport joined into runs: `simulate` streams; `Model` has gradients."""
