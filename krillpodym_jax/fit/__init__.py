"""Fitting by gradient: likelihoods, the optimiser and uncertainty."""
