"""The state and the weekly step. A biology gives rates, and one propagator applies them."""
