"""Keep one of the equalities, and of the inequalities, that are multiples of each other. They share its multiplier."""

import numpy as np

from jaxsdp._presolve.matrix import Matrix, equal_groups
from jaxsdp._presolve.program import Program, Rewritten, keep_rows


def merge_repeated_rows(program: Program) -> Rewritten:
    count, scale = len(program.h), program.G.probe(0)
    rows = np.append(np.arange(program.equalities), program.inequality_rows)
    rows = rows[scale[rows] != 0]
    side = np.sign(scale[rows]) * (rows >= program.equalities)
    probes = program.G.probe(1), program.G.probe(2), program.h.probe(1)
    first = np.arange(count)
    first[rows] = rows[equal_groups(side, *(probe[rows] / scale[rows] for probe in probes))]
    keep = first == np.arange(count)
    if keep.all():
        return None
    shares = np.ones(count)
    shares[rows] = scale[first[rows]] / scale[rows] / np.bincount(first)[first[rows]]
    return keep_rows(
        program, keep, Matrix.of((keep.sum(), count), (np.cumsum(keep) - 1)[first], np.arange(count), shares)
    )
