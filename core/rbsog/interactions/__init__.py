"""What acts between two atoms beside the split Coulomb kernel. `near` and `far` sum it.

- `term` has the interface of a pair term. `lennard_jones` has parameters by atom, `potentials` by
  pair of types, and `short_range` holds an engine's terms together.
- `printed` and `formulas` turn named forms and expressions into potentials by type. `breaks` finds
  the corners of a curve, and `recognition` finds Lennard-Jones in one.
- `smearing` is the term of Gaussian charges, and `pairs` lists excluded and special pairs.
- `modifiers` are the ways to reach the cutoff. `tail` and `dispersion` add what lies beyond it.
"""
