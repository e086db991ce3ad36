"""What acts between two atoms beside the split Coulomb kernel. `near` and `far` sum it.

- `lennard_jones` has parameters by atom, and `potentials` by pair of types. `short_range` is what the
  engine asks of either.
- `printed` and `formulas` turn named forms and expressions into potentials by type.
- `smearing` is the term of Gaussian charges, and `pairs` those of excluded and special pairs.
- `modifiers` are the ways to reach the cutoff. `tail` and `dispersion` add what lies beyond it.
"""
