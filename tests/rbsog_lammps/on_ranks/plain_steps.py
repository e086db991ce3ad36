"""A plain LAMMPS step has one reduction of ours and no Python, and one with totals has two."""

from lammps_systems import PLAIN, chains
from rbsog.mpi.calls import COLLECTIVES
from rbsog.mpi.hosted import HostedEngine

STEPS, orders, compute = 40, [], HostedEngine.compute
HostedEngine.compute = lambda engine, order: orders.append(engine) or compute(engine, order)


def case_reductions():
    for fix, reductions in (("nve", 1), ("nph iso 1 1 1e5", 2)):
        lmp = chains(f"{PLAIN}\nfix 1 all {fix}\ntimestep 0.02\nthermo 0", {})
        lmp.command("run 2 post no")
        traffic = orders[-1]._comm.traffic
        before, orders[:] = traffic[COLLECTIVES], []
        lmp.command(f"run {STEPS} pre no post no")
        assert traffic[COLLECTIVES] - before == reductions * (STEPS - 1) + 2  # the last one prints
        assert len(orders) < STEPS / 2  # Python gets a step now and then, to hear Ctrl-C


def case_momentum():
    # The mesh's net force is taken back a step late, so the momentum stays within one step's worth.
    lmp = chains(
        f"{PLAIN}\nfix 1 all nve\ntimestep 0.25\nthermo 0\nvelocity all zero linear",
        {"far_sum": "mesh"},
    )
    lmp.command("variable drift equal sqrt(vcm(all,x)^2+vcm(all,y)^2+vcm(all,z)^2)")
    drifts = []
    for steps in (2, 2, 400):
        lmp.command(f"run {steps} post no")
        drifts.append(lmp.extract_variable("drift"))
    assert drifts[-1] < 10 * max(drifts[:2]), drifts
