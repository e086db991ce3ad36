"""Pair energies that are given as formulas, with parameters that may change at every call.

`expressions` builds a formula, `interpreter` evaluates it in NumPy, and a `PairFormula` says which
atoms feel it. Its pairs are summed one by one (`near.formulas`), or by an engine from `tables`, once
`features` has found that a table would miss nothing.
"""
