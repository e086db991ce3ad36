"""The near field: every pair within the cutoff, Coulomb and Lennard-Jones in one pass.

Atoms are sorted into `clusters` of one vector's width. `search` lists the pairs of clusters that
are near, and serves for tens of steps; `prune` distils from it the clusters that each atom reaches,
and serves for a few. `pair_loop` sums over those, and `special` mends the excluded pairs.
Inside the pair loop the unit of length is the cutoff.
"""
