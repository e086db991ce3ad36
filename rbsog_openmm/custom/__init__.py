"""Taking over CustomNonbondedForces. No expression is parsed: OpenMM is asked for each curve."""
