"""The engine works in eV, angstrom and elementary charges."""

COULOMB = 14.399645351950548  # e^2 / (4 pi epsilon_0) in eV angstrom: CODATA 2014, as in ASE
NEUTRAL = 1e-3  # e: a smaller net charge is the rounding of an input file
