"""The far field: a sum of Gaussians, in Fourier space.

`field` follows the `route` that costs least. The `exact` sum takes every mode, on a `mesh` or, in a
small cell, `direct`ly. A random `batch` takes some of the `modes` at each step. It is summed
directly, or the narrow Gaussians are left to a mesh and only the wide ones to the batch.
"""
