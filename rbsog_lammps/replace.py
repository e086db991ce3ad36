"""The swap for a `lammps` object in Python."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, Unpack

from lammps import lammps

from rbsog.hosting import MethodKeywords, checks, shared_keywords
from rbsog_lammps.session import Session


@shared_keywords()
def replace_pppm(
    lmp: lammps,
    *,
    P: int | str = "auto",
    tolerance: float | None = None,
    cutoff: float | None = None,
    boundary: str | None = None,
    strict: bool = False,
    trust: str | Iterable[str] = (),
    **keywords: Unpack[MethodKeywords[float]],
) -> Session:
    """Let rbsog stand in for `pppm` or `ewald` in all later runs of `lmp`.

    >>> lmp = lammps()
    >>> replace_pppm(lmp)
    >>> lmp.file("in.rhodo")

    Call it on every rank. The keywords are in docs/reference.md, and are in eV and angstrom whatever
    the script's units. `tolerance`, `cutoff` and `boundary` follow the script. With `strict`, a run
    that rbsog cannot serve is an error. `trust` names styles of fixes, computes or commands that
    rbsog does not know, and that neither call nor edit the pair style. The result has the `seed` and,
    after a run, a `summary()`.
    """
    if not isinstance(lmp, lammps) or not lmp.lmp:
        raise TypeError(f"lmp must be an open lammps.lammps object, not {lmp!r:.60}")
    own = {"P": P, "tolerance": tolerance, "cutoff": cutoff, "boundary": boundary}
    session = Session(
        lmp, {**own, **keywords}, checks.boolean("strict", strict), _style_names(trust)
    )
    for name in ("command", "commands_list", "commands_string", "file"):
        setattr(lmp, name, with_our_errors(getattr(lmp, name), session))
    close = lmp.close

    def close_and_forget() -> None:
        was_open = lmp.lmp
        close()
        if was_open:
            session.shim.forget()

    lmp.close = close_and_forget
    return session


def with_our_errors(method: Callable[..., Any], session: Session) -> Callable[..., Any]:
    """The method, raising our own error of a step in the place of LAMMPS's bare Exception."""

    @functools.wraps(method)
    def call(*arguments: Any, **keywords: Any) -> Any:
        try:
            return method(*arguments, **keywords)
        except Exception:
            cause, session.shim.error = session.shim.error, None
            if cause is None:
                raise
            raise cause from None

    return call


def _style_names(given: Any) -> frozenset[str]:
    names = given.split(",") if isinstance(given, str) else given
    names = list(names) if isinstance(names, Iterable) else [names]
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f'trust must name styles, as in "my/fix,my/compute", not {given!r:.60}')
    return frozenset(name.strip() for name in names)
