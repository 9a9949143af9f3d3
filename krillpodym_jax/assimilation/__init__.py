"""`assimilate`: maps of corrections that bring the model to the surveys, and their uncertainty."""
