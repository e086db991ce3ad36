"""The rule for precision="auto".

Everything is in double precision, except the forces and stress of a step of dynamics, which is a
configuration whose momenta differ from those of the one before.
"""

from typing import NamedTuple

from ase import Atoms

from rbsog_ase.values import same


class Steps(NamedTuple):
    """What is known of the latest configuration."""

    atoms: Atoms | None = None
    static: int = 1  # configurations in a row, up to this one, that were no step of dynamics
    random: bool = False  # whether the latest sum was a random batch
    energy_asked: bool = False
    energy_expected: bool = False  # the last step's was asked for, so single would be wasted

    def after(self, atoms: Atoms) -> "Steps":
        """What is known once the configuration has changed to `atoms`, which must be a copy."""
        if (last := self.atoms) is None:
            return Steps(atoms)
        if _has_momenta(atoms) and not same(atoms.arrays["momenta"], last.arrays.get("momenta")):
            expected = self.energy_asked and not self.static
            return Steps(atoms, 0, self.random, energy_expected=expected)
        if (
            not self.static
            and same(last.positions, atoms.positions)
            and same(last.cell, atoms.cell)
        ):
            return self._replace(atoms=atoms)  # new charges, say, within one step
        return Steps(atoms, self.static + 1, self.random)

    def allow_single(self, energy: bool) -> bool:
        """Whether single precision will do for the forces, or for the `energy` too.

        The error of a random batch dwarfs any rounding, so even its energy needs no more.
        """
        if self.random:
            return _has_momenta(self.atoms)
        return not (self.static or energy or self.energy_asked or self.energy_expected)


def _has_momenta(atoms: Atoms) -> bool:
    return atoms.has("momenta") and atoms.arrays["momenta"].any()
