"""The one way in which work is shared among threads.

A `task` is a kernel that does one `Chunk` of some work. Calling it binds its arguments and gives a
`Job`. A `Stage` is a list of jobs: each chunk does its part of every job in turn, and the stage
ends when all chunks have. A chunk, not a thread, owns its buffers, so the result does not depend on
who ran what. A `Program` is a list of stages, which one compiled call walks.
"""

from rbsog.runtime.threads.pool import rest, wake
from rbsog.runtime.threads.program import Program, Stage, parallel, run, serial, side_by_side, timed
from rbsog.runtime.threads.tasks import Chunk, Job, task

__all__ = [
    "Chunk",
    "Job",
    "Program",
    "Stage",
    "parallel",
    "rest",
    "run",
    "serial",
    "side_by_side",
    "task",
    "timed",
    "wake",
]
