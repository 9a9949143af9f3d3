"""A fast, differentiable, circumpolar model of Antarctic krill."""
