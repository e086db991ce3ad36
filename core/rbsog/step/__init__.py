"""The order of work in a step.

The `driver` keeps what outlives a step, `recording` writes a step down as a program of stages, and
`expiry` has the tests by which that program finds that it is out of date.
"""
