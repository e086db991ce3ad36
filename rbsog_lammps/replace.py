"""The swap for a `lammps` object in Python."""

from collections.abc import Mapping
from typing import Any

from lammps import lammps

from rbsog.hosting import given_settings
from rbsog_lammps.session import Session


def replace_pppm(
    lmp: lammps,
    *,
    P: int | str = "auto",
    noise: float = 0.01,
    tolerance: float = 1e-4,
    cutoff: float | None = None,
    coulomb_cutoff: float | None = None,
    batch_cutoff: float | str | None = None,
    seed: int | None = None,
    sampler: str = "stratified",
    boundary: str | None = None,
    slab_axis: int = 2,
    precision: str = "auto",
    near_kernel: str = "polynomial",
    table: Mapping[str, float] | None = None,
    far_sum: str = "auto",
    part: str = "both",
    threads: int | None = None,
    **unknown: Any,
) -> Session:
    """Let rbsog take over `pppm` or `ewald`, and the pair style, in all later runs of `lmp`.

    >>> lmp = lammps()
    >>> replace_pppm(lmp)
    >>> lmp.file("in.rhodo")

    Call it on every rank, and before the first `fix`. The keywords are in docs/reference.md, and
    are in eV and angstrom whatever the script's units. `cutoff` and `boundary` follow the script.
    The result has the `seed` and, after a run, a `summary()`.
    """
    keywords = given_settings(locals())
    if not isinstance(lmp, lammps) or not lmp.lmp:
        raise TypeError(f"lmp must be an open lammps.lammps object, not {lmp!r:.60}")
    if "command" in vars(lmp):
        raise ValueError(
            "replace_pppm has been called on this object: make a new one to start over"
        )
    session = Session(lmp, keywords)
    script = session.script
    vars(lmp).update(
        command=lambda cmd: script.command(cmd or ""),
        commands_list=lambda cmdlist: script.text("\n".join(cmdlist)),
        commands_string=lambda multicmd: script.text(multicmd),
        file=lambda path: script.file(path),
    )
    return session
