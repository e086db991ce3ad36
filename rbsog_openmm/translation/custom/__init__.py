"""Taking over CustomNonbondedForces: their syntax, their terms, and a check against OpenMM."""
