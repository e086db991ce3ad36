"""Charges that are solved for: `equilibration` minimises their energy, as `electrodes` need."""
