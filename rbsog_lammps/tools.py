"""What LAMMPS's commands, fixes and computes need of the pair style and of the k-space solver.

We take over a pair style only if every tool of the script is listed here. A tool is listed if it
evaluates no forces itself, or if it calls the k-space solver along with the pair style, for positions
and a box that agree with its ghosts. With any other, LAMMPS keeps the pair style and gets from us
an exact k-space sum in double precision, which is all that it can expect of its own solver.
"""

import contextlib
import re
from typing import NamedTuple


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


# These set up a run, and evaluate forces only through LAMMPS's integrators and minimisers.
_RUNS = _names("run minimize rerun temper temper/grem temper/npt neb prd tad hyper")
# These may initialise the force field, but evaluate no forces.
_EDITORS = _names("""
    angle_write balance change_box create_atoms create_bonds delete_atoms delete_bonds
    dihedral_write displace_atoms info read_dump replicate reset_atoms set velocity write_coeff
    write_data write_dump write_restart
""")
_MONTE_CARLO = _names("gcmc widom charge/regulation")  # which insert atoms at random places
_SWAPS = _names("atom/swap mol/swap neighbor/swap sgcmc hmc")
_ADAPTERS = _names("adapt adapt/fep fep")  # which edit parameters that their arguments name
_SUMS = _names("pe pe/atom pressure pressure/uef stress/atom centroid/stress/atom")
_FIXES = _names("""
    rbsog BOND_HISTORY BOND_REACT DUMMY EVENT EVENT/HYPER EVENT/PRD EVENT/TAD GROUP MINIMIZE OMP
    READ_RESTART RESPA STORE/ATOM STORE/GLOBAL STORE/LOCAL
    accelerate/cos add/heat addforce addtorque append/atoms ave/atom ave/chunk ave/correlate
    ave/correlate/long ave/grid ave/histo ave/histo/weight ave/moments ave/time aveforce balance
    bocs bond/break bond/create bond/create/angle bond/react bond/swap box/relax brownian
    brownian/asphere brownian/sphere cmap colvars controller damping/cundall deform deform/pressure
    deposit drag drude drude/transform/direct drude/transform/inverse dt/reset efield efield/lepton
    efield/tip4p ehex electron/stopping electron/stopping/fit enforce2d evaporate external ffl
    filter/corotate flow/gauss freeze gjf gld gle gravity grem halt heat heat/flow hyper/global
    hyper/local imd indent ipi langevin langevin/drude lineforce momentum momentum/chunk move msst
    neb nph nph/asphere nph/sphere nphug npt npt/asphere npt/cauchy npt/sphere npt/uef nve
    nve/asphere nve/asphere/noforce nve/limit nve/noforce nve/sphere nvk nvt nvt/asphere nvt/sllod
    nvt/sphere nvt/uef oneway orient/bcc orient/eco orient/fcc pafi phonon pimd pimd/langevin
    pimd/langevin/bosonic pimd/nvt pimd/nvt/bosonic planeforce plumed poems press/berendsen
    press/langevin print propel/self property/atom python/invoke python/move qbmsst qeq/dynamic
    qeq/fire qeq/point qeq/shielded qeq/slater qtb rattle recenter restrain rhok rigid rigid/nph
    rigid/nph/small rigid/npt rigid/npt/small rigid/nve rigid/nve/small rigid/nvt rigid/nvt/small
    rigid/small saed/vtk set setforce shake smd spring spring/chunk spring/rg spring/self
    store/force store/state temp/berendsen temp/csld temp/csvr temp/rescale tfmc tgnpt/drude
    tgnvt/drude thermal/conductivity ti/spring tmd ttm ttm/grid ttm/mod vector viscosity viscous
    viscous/sphere wall/colloid wall/ees wall/flow wall/harmonic wall/lepton wall/lj1043 wall/lj126
    wall/lj93 wall/morse wall/piston wall/reflect wall/reflect/stochastic wall/region
    wall/region/ees wall/table
""")
# Some of these ask the pair style for single pairs, over lists of their own. It still answers.
_COMPUTES = _names("""
    PRESSURE/BOCS PRESSURE/GREM
    ackland/atom adf aggregate/atom angle angle/local angmom/chunk ave/sphere/atom basal/atom bond
    bond/local centro/atom chunk/atom chunk/spread/atom cluster/atom cna/atom cnp/atom com com/chunk
    composition/atom contact/atom coord/atom count/type dihedral dihedral/local dipole dipole/chunk
    dipole/tip4p dipole/tip4p/chunk displace/atom efield/wolf/atom entropy/atom erotate/asphere
    erotate/rigid erotate/sphere erotate/sphere/atom event/displace fragment/atom global/atom
    group/group gyration gyration/chunk gyration/shape gyration/shape/chunk heat/flux hexorder/atom
    hma improper improper/local inertia/chunk ke ke/atom ke/rigid momentum msd msd/chunk
    msd/nongauss nbond/atom omega/chunk orientorder/atom pair pair/local property/atom
    property/chunk property/grid property/local ptm/atom rdf reduce reduce/chunk reduce/region
    rigid/local saed slice sna/atom stress/cartesian stress/cylinder stress/mop stress/mop/profile
    stress/spherical temp temp/asphere temp/chunk temp/com temp/cs temp/deform temp/drude
    temp/partial temp/profile temp/ramp temp/region temp/rotate temp/sphere temp/uef torque/chunk
    vacf vacf/chunk vcm/chunk viscosity/cos voronoi/atom xrd
""")
_KNOWN = {
    "command": _RUNS | _EDITORS,
    "fix": _FIXES | _MONTE_CARLO | _SWAPS | _ADAPTERS,
    "compute": _COMPUTES | _SUMS | _ADAPTERS,
}
# These read the pair style's own tallies, and do no harm to a k-space sum of any kind.
_READERS = re.compile(r"ti|pair|.*/tally")
_DIFFERENCES = _names("dynamical_matrix third_order numdiff numdiff/virial born/matrix fep/ta")


class Obstacle(NamedTuple):
    """Why LAMMPS keeps a pair style, and what in the script would change that."""

    cause: str
    remedy: str

    def __str__(self) -> str:
        return f"because {self.cause}. To speed it up, {self.remedy}"


class Tool(NamedTuple):
    """A fix, a compute, or the command that is being executed."""

    kind: str
    name: str
    style: str
    arguments: str | None = None  # those that follow the style, if shim.cpp has noted them
    group_bit: int = 0
    integrates: bool = False  # whether it moves the atoms of its group

    def __str__(self) -> str:
        if self.kind == "command":
            return self.style or "a plugin's command"
        return f"{self.kind} {self.name} ({self.style})"

    @property
    def known(self) -> bool:
        return self.style.removesuffix("/omp") in _KNOWN[self.kind]

    @property
    def needs_exact_sum(self) -> bool:
        """Whether it may take differences of forces or energies that nearly cancel."""
        return not (self.known or _READERS.fullmatch(self.style))

    @property
    def evaluates_forces(self) -> bool:
        """Whether this command asks for forces, and does not only set a run up."""
        return self.style not in _EDITORS

    @property
    def compares_energies(self) -> bool:
        return self.inserts_atoms or self.style in _SWAPS or self.style == "fep"

    @property
    def inserts_atoms(self) -> bool:
        return self.style in _MONTE_CARLO

    @property
    def adds_charges(self) -> bool:
        """Whether a type that has no charge now may get one from it."""
        return self.inserts_atoms or (self.style in _ADAPTERS and "charge" in self._words)

    @property
    def pair_styles(self) -> list[str]:
        """The parts of the pair style that it edits or reads, and that LAMMPS must therefore keep."""
        words = self._words
        if self.style in _ADAPTERS:
            named = [words[n + 1] for n, word in enumerate(words[:-1]) if word == "pair"]
            return [name.partition(":")[0] for name in named]
        return words[:1] if self.style == "pair" else []

    @property
    def bonding_distance(self) -> float | None:
        """The farthest at which a fix makes bonds, if it is a number that we have seen."""
        words = self._words
        places = [3] * self.style.startswith("bond/create")
        if self.style == "bond/react":  # react ID group Nevery Rmin Rmax
            places = [n + 5 for n, word in enumerate(words) if word == "react"]
        with contextlib.suppress(ValueError, IndexError):
            return max(float(words[n]) for n in places)
        return None

    def obstacle(self) -> Obstacle | None:
        """Why LAMMPS must keep all of the pair style for it."""
        words, elsewhere = self._words, "give it a run of its own"
        if self.style in _DIFFERENCES:
            return Obstacle(f"{self} takes small differences", elsewhere)
        if self.needs_exact_sum and not self.style:
            return Obstacle(f"rbsog does not know {self}", "load the plugin before replace_pppm")
        if self.needs_exact_sum:
            return Obstacle(
                f"rbsog does not know {self}",
                f"{elsewhere}, or pass --trust {self.style} if it leaves the pair style alone",
            )
        if not self.known:
            return Obstacle(f"{self} reads the pair style's own tallies", elsewhere)
        by_arguments = self.style in _SUMS | _ADAPTERS or self.style == "pair"
        if (
            by_arguments
            and self.arguments is None
            and self.name not in ("thermo_pe", "thermo_press")
        ):
            return Obstacle(f"{self} was defined before rbsog was", "call replace_pppm first")
        if self.style in _SUMS and (
            ("pair" in words) != ("kspace" in words) or "pair/hybrid" in words
        ):
            return Obstacle(f"{self} tells pair from kspace", "give it both keywords or neither")
        if self.style in _ADAPTERS and "kspace" in words:
            return Obstacle(f"{self} scales the k-space sum", "adapt the charges instead")
        return None

    @property
    def _words(self) -> list[str]:
        return (self.arguments or "").split()
