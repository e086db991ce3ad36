"""Dividing the outer list among the chunks.

A chunk owns a run of clusters. Any other cluster that it meets, and any periodic image, becomes a
copy of its own, numbered after the real clusters. So the pair loop knows nothing of periodicity or
of other threads, and the copies grow with the chunks' surface and not with their number.
"""

import itertools
from typing import NamedTuple

import numpy as np

from rbsog.near.search import Found
from rbsog.runtime.compiler import inline, kernel
from rbsog.runtime.memory import Array, Workspace
from rbsog.runtime.threads import Chunk, run, task

_OVERHEAD = 25  # what a cluster's own rows cost, counted in partners


class ClusterPairs(NamedTuple):
    """The outer list, with each partner numbered as a site: a cluster or a copy of one.

    Cluster i meets ``partners[starts[i]:starts[i + 1]]``, and itself first.
    """

    starts: Array
    partners: Array
    edges: Array  # (chunks + 1,): where each chunk's clusters start


class Copies(NamedTuple):
    """The chunks' private copies of clusters: what each is a copy of, and at which shift."""

    edges: Array  # (chunks + 1,): where each chunk's copies start. Its last is a dummy, far away.
    origins: Array  # (sites,): the code of each one's cluster and shift, as in `Found`, or -1
    shifts: Array
    starts: Array  # the copies of cluster i are the sites ``listed[starts[i]:starts[i + 1]]``
    listed: Array


def divide(
    found: Found, clusters: int, chunks: int, workspace: Workspace
) -> tuple[ClusterPairs, Copies]:
    """Divide the outer list into chunks of equal work. `clusters` counts the ghosts' too."""
    work, shifts = found.starts + _OVERHEAD * np.arange(len(found.starts)), len(found.shifts)
    edges = work.searchsorted([n * work.item(-1) / chunks for n in range(chunks + 1)])
    partners = workspace.array("partners", np.int32, int(found.starts[-1]))
    pairs, counts = ClusterPairs(found.starts, partners, edges), np.full(chunks, -1)
    size = 1 << (4 * clusters // chunks + 1000).bit_length()
    while min(counts.tolist()) < 0:
        tables, met = np.empty((chunks, size, 2), np.int32), np.empty((chunks, size // 2), np.int32)
        run([_number_copies(found, pairs, tables, met, counts)], chunks)
        size *= 4
    real = np.arange(clusters, dtype=np.int32) * shifts + shifts // 2
    origins = np.concatenate([real, *(row[:count] for row, count in zip(met, counts, strict=True))])
    copies = Copies(
        np.array([*itertools.accumulate(counts.tolist(), initial=clusters)]),
        origins,
        found.shifts,
        np.zeros(clusters + 1, np.int64),
        np.empty(len(origins) - clusters, np.int32),
    )
    _list_copies(copies)
    run([_renumber(pairs, copies.edges)], chunks)
    return pairs, copies


@inline
def own_range(chunk: Chunk, edges: Array) -> tuple[int, int]:
    """The chunk's start and stop, from the `edges` (chunks + 1,) of all chunks."""
    return edges[chunk.number], edges[chunk.number + 1]


@task
def _number_copies(
    chunk: Chunk, found: Found, pairs: ClusterPairs, tables: Array, met: Array, counts: Array
) -> None:
    """Number the copies that the chunk needs, through a hash table of their codes.

    Its nth copy is the partner ~n for now, and has its code in `met`. The chunk's count stays
    negative if its table gets half full.
    """
    (first, last), shifts = own_range(chunk, pairs.edges), len(found.shifts)
    table, count = tables[chunk.number], 0
    for n in range(len(table)):
        table[n, 0] = -1
    for i in range(first, last):
        for n in range(pairs.starts[i + 1] - pairs.starts[i]):
            code = found.codes[np.uint64(found.rows[i] + n)]
            partner = np.int64(np.uint32(code) // np.uint32(shifts))
            if not (first <= partner < last and code == partner * shifts + shifts // 2):
                place = np.uint64((code * 2654435761 >> 16) & len(table) - 1)
                while table[place, 0] >= 0 and table[place, 0] != code:
                    place = np.uint64(np.int64(place) + 1 & len(table) - 1)
                if table[place, 0] < 0:
                    if count + 1 == met.shape[1]:
                        return
                    table[place, 0], table[place, 1], met[chunk.number, count] = code, count, code
                    count += 1
                partner = ~table[place, 1]
            pairs.partners[np.uint64(pairs.starts[i] + n)] = partner
    met[chunk.number, count], counts[chunk.number] = -1, count + 1


@task
def _renumber(chunk: Chunk, pairs: ClusterPairs, edges: Array) -> None:
    """Replace each provisional partner ~n by the site of the chunk's nth copy."""
    (first, last), start = own_range(chunk, pairs.edges), edges[chunk.number]
    partners = pairs.partners[pairs.starts[first] : pairs.starts[last]]
    for n in range(len(partners)):
        partners[n] = partners[n] if partners[n] >= 0 else start + ~partners[n]


@kernel
def _list_copies(copies: Copies) -> None:
    """List each cluster's copies in `starts` and `listed`, by a counting sort."""
    origins, starts, shifts = copies.origins, copies.starts, len(copies.shifts)
    for site in range(copies.edges[0], len(origins)):
        if origins[site] >= 0:
            starts[origins[site] // shifts] += 1
    for cluster in range(1, len(starts)):
        starts[cluster] += starts[cluster - 1]
    for site in range(len(origins) - 1, copies.edges[0] - 1, -1):
        if origins[site] >= 0:
            starts[origins[site] // shifts] -= 1
            copies.listed[starts[origins[site] // shifts]] = site
