"""What an engine has chosen, for people to read."""

from dataclasses import dataclass

from rbsog.units import NEUTRAL


@dataclass(frozen=True)
class Summary:
    """Print it. Lengths are in angstrom, noise in eV per angstrom, times in seconds."""

    atoms: int
    net_charge: float
    boundary: str
    cutoff: float
    tolerance: float
    base: float
    sigma: float
    near_kernel: str
    lennard_jones: str
    modes: int
    method: str  # "stratified" or "metropolis"; or for the full sum "direct", "mesh" or "levels"
    batch_size: int | None
    noise: float
    acceptance: float | None
    seed: int
    precision: str
    instruction_set: str
    lanes: int
    threads: int
    ranks: int
    evaluations: int
    seconds: dict[str, float]  # spent so far on "list", "near", "far" and "other"
    coulomb_cutoff: float | None = None  # where Coulomb pairs stop
    batch_cutoff: float | None = None  # the radius beyond which the listed modes take over
    grid: tuple[int, int, int] | None = None  # of the mesh, if there is one
    notes: tuple[str, ...] = ()  # from the adapter, such as which forces it left to the host

    def __str__(self) -> str:
        charge = "neutral"
        if abs(self.net_charge) > NEUTRAL:
            background = "" if self.boundary == "slab" else " in a neutralising background"
            charge = f"net charge {self.net_charge:+.6g} e{background}"
        method = f"exact: all {self.modes:,} modes by the {self.method} sum"
        if self.method == "levels":
            method = f"exact: narrow Gaussians on levels, and all {self.modes:,} modes of the rest"
        if self.batch_size is not None:
            method = f"{self.method} batches of P = {self.batch_size:,} of {self.modes:,} modes"
            method += "" if self.acceptance is None else f", {self.acceptance:.0%} accepted"
        coulomb_cutoff = self.coulomb_cutoff or self.cutoff
        if (self.batch_cutoff or 0) > coulomb_cutoff:
            method += f" beyond {self.batch_cutoff:.3g} A, and levels within"
        if self.grid:
            method += f", grid {' x '.join(map(str, self.grid))}"
        short = f" (Coulomb {coulomb_cutoff:g} A)" * (coulomb_cutoff != self.cutoff)
        rows = {
            "system": f"{self.atoms:,} atoms, {charge}, {self.boundary} boundary",
            "split": f"cutoff {self.cutoff:g} A{short}, tolerance {self.tolerance:g}: "
            f"b = {self.base:.5f}, sigma = {self.sigma:.5f} A",
            "near field": f"{self.near_kernel} kernel, Lennard-Jones {self.lennard_jones}",
            "far field": method,
            "noise": f"{self.noise:.2g} eV/A RMS per atom, seed {self.seed}",
            "arithmetic": f"{self.precision} precision, {self.lanes} lanes "
            f"({self.instruction_set}), {self.threads} thread(s), {self.ranks} rank(s)",
        }
        lines = [*rows.items(), *(("note", note) for note in self.notes)]
        return "\n".join(f"{name:<11} {text}" for name, text in lines)
