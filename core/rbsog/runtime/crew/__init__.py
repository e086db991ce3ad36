"""The one way in which work is shared among threads.

A `task` is a kernel that does one `Share` of some work. Calling it binds its arguments and gives a
`Job`. A `Stage` is a list of jobs: each share does its part of every job in turn, and the stage ends
when all shares have. A share, not a thread, owns its buffers, so the result does not depend on who
ran what. A `Program` is a list of stages, which one compiled call walks.
"""

from rbsog.runtime.crew.program import Program, Stage, parallel, run, serial, side_by_side, timed
from rbsog.runtime.crew.tasks import Job, Share, task
from rbsog.runtime.crew.workers import rest, wake

__all__ = [
    "Job",
    "Program",
    "Share",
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
