"""Work for a spawned process, which cannot import a test module."""

from rbsog import Engine
from systems import frame_of, rock_salt

FRAME = frame_of(rock_salt(8, rattle=0.2))


def forces(seed, threads=2):
    engine = Engine(P=300, seed=seed, noise=1, threads=threads)
    return [engine.compute(*FRAME).forces for _ in range(3)]
