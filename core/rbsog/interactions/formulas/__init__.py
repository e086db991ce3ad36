"""Pair energies that are given as formulas, with parameters that may change at every call.

A `graph.Formula` becomes a `program.Interpreter` of array operations, and a `term.PairTerm` says who
feels it. Its pairs are summed one by one (`near.formulas`) or from the engine's tables (`tables`),
as `near.bundle` decides, and `tail` adds what lies beyond the cutoff.
"""
