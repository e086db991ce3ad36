"""The near field: every pair within a cutoff.

The `layout` says which `passes` there are: one for all terms, or a short one for Coulomb and another
for the atoms that have Lennard-Jones. A pass sorts its atoms into `clusters` of one vector's width.
`search` lists the pairs of clusters that are near, and serves for tens of steps; `prune` distils from
it the clusters that each atom reaches, and serves for a few. `pair_loop` sums over those, and
`special` mends the excluded pairs. Within a pass the unit of length is its cutoff.
"""
