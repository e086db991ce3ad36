"""Many structures in one call, each of them new, as a model with learned charges sees them.

`solver` gives the energy's gradient and curvature, and `equilibrium` the charges that minimise it.
Both work on `groups`: small structures go through compiled code together, and a large one goes to
an engine.
"""
