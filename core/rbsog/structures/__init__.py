"""Many structures in one call, each of them new, as a learned potential sees them.

An atom has a charge, and perhaps a dipole and a width, in any number of channels. `solver` gives the
energy's gradient, `differences` its curvature, and `equilibrium` the charges that minimise it. They
work on `groups` of structures, to which `plan` gives the cheapest sum: an `Engine`'s, or `compiled`.

    splits       1/r as a near and a far kernel
    sorting      atoms into bins, and the runs of them that are an atom's neighbours
    modes, mesh  the far field, directly or by FFT
    corrections  the slab, self and background terms
    pairs        the near field
"""
