"""How currents and sea ice move krill."""
