"""Run a LAMMPS input script as it stands, with rbsog in the place of PPPM or Ewald."""

import argparse
import contextlib
import ctypes
import inspect
import json
import os
import signal
import sys
import time
import traceback
from typing import Any, NoReturn

from lammps import lammps
from lammps.core import ExceptionCheck, MPIAbortException
from mpi4py import MPI

from rbsog_lammps.build import cache_root
from rbsog_lammps.replace import replace_pppm, with_our_errors

_FLAGS = {
    "P": "modes in the random batch: a number, auto or all",
    "noise": "the RMS random force that auto may allow, in eV per angstrom",
    "tolerance": "the relative accuracy of the sum: 1e-4, or that of kspace_style if it is finer",
    "cutoff": "in angstrom, if the pair style has no short-range term or stays with LAMMPS",
    "coulomb_cutoff": "where Coulomb pairs stop, in angstrom",
    "batch_cutoff": "where the random batch takes over, in angstrom, or auto",
    "base": "of the series of Gaussians; by default a finer one for ions",
    "seed": "of the random batches",
    "sampler": "stratified or metropolis",
    "boundary": "tinfoil or spherical; a slab follows from the script",
    "precision": "auto, single or double",
    "near_kernel": "polynomial or table",
    "table": "the options of that table, as JSON",
    "far_sum": "auto, direct or mesh",
    "threads": "for each rank; by default as many as LAMMPS has",
}


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # Ctrl-C ends us at once, as it ends `lmp`
    options, flags = _parser().parse_known_args()
    keywords = vars(options)
    library, prepares = keywords.pop("machine", ""), keywords.pop("prepare", False)
    if prepares:  # which is no job, and so has neither a log nor an input on the standard input
        flags = ["-in", "none"] * (not {"-in", "-i"} & set(flags)) + ["-log", "none", *flags]
    try:
        if unknown := [flag for flag in flags if flag.startswith("--")]:
            raise ValueError(f"there is no flag {unknown[0]}: see --help")
        lmp = lammps(library, cmdargs=flags)
        session = replace_pppm(lmp, **keywords)
        if prepares:
            if cache_root() is None:
                raise RuntimeError(
                    "no folder is writable: set RBSOG_CACHE_DIR to one that the nodes share"
                )
            session.rehearse()
        with_our_errors(_read_input, session)(lmp)
    except Exception as error:
        _stop(error)
    if prepares and session.comm.rank == 0:
        kernels = " and this script's kernels are" if session.engine else " is"
        print(f"rbsog: the shim{kernels} ready in {cache_root()}")
    elif session.engine is None and session.comm.rank == 0:
        print("rbsog was not used: the script has no run that it serves", file=sys.stderr)
    lmp.close()


def _read_input(lmp: lammps) -> None:
    """Run the script that LAMMPS has opened for -in, or else the standard input."""
    with ExceptionCheck(lmp):
        lmp.lib.lammps_file(lmp.lmp, None)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "python -m rbsog_lammps",
        usage="%(prog)s -in SCRIPT [flags of LAMMPS] [flags below]",
        description=__doc__,
        allow_abbrev=False,
        add_help=False,  # -h is LAMMPS's
        argument_default=argparse.SUPPRESS,
    )
    parser.add_argument("--help", action="help", help="show this; -h shows the flags of LAMMPS")
    parser.add_argument("--machine", help="load liblammps_MACHINE instead of liblammps")
    parser.add_argument(
        "--strict", action="store_true", help="stop at a run that rbsog cannot serve"
    )
    parser.add_argument(
        "--prepare", action="store_true", help="compile what the script needs, and take no step"
    )
    parser.add_argument(
        "--trust",
        metavar="STYLES",
        help="fixes, computes or commands that leave the pair style alone",
    )
    for name, meaning in _FLAGS.items():
        default = inspect.signature(replace_pppm).parameters[name].default
        spellings = dict.fromkeys([f"--{name.replace('_', '-')}", f"--{name}"])
        suffix = "" if default is None else f" (default: {default})"
        parser.add_argument(*spellings, type=_value, metavar="X", help=meaning + suffix)
    return parser


def _value(text: str) -> Any:
    for read in (json.loads, float):
        with contextlib.suppress(ValueError):
            return read(text)
    return text


def _stop(error: BaseException) -> NoReturn:
    """End the job on every rank, even if only this one knows of the error."""
    ctypes.CDLL(None).fflush(None)  # LAMMPS's log and dumps
    world = MPI.COMM_WORLD
    if world.rank:
        time.sleep(2)  # most errors reach all ranks, and rank 0 then reports for them
    explained = ValueError | TypeError | OSError | RuntimeError | MPIAbortException
    if not isinstance(error, explained) and type(error) is not Exception:
        traceback.print_exception(error)
    message = " ".join([str(error), *getattr(error, "__notes__", [])])
    print(message if "ERROR" in message else f"ERROR: {message}", file=sys.stderr, flush=True)
    if world.size > 1:
        time.sleep(0.2)  # for mpiexec to pass the message on
        world.Abort(1)
    os._exit(1)


if __name__ == "__main__":
    main()
