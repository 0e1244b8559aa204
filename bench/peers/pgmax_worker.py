"""Time PGMax's BP, jitted and vmapped. Runs in PGMax's own environment (`make peers`), without torchloop.

    python pgmax_worker.py INSTANCES.npz SWEEPS REPEATS

The file holds the edges, couplings and fields of Ising models, or of Potts models if the fields have a third
dimension. Prints seconds per instance, and the first instance's marginals so that the caller can check them.
"""

import json
import sys
import time

import jax
import numpy as np
from pgmax import fgraph, fgroup, infer, vgroup

# PGMax's speed depends on how much of a batch fits in the cache, so it gets the best of these.
_TILES = (1, 8, 64)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    data, sweeps, repeats = np.load(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3])
    couplings, fields = data["couplings"], data["fields"]
    is_potts, signs = fields.ndim == 3, np.array([-1.0, 1.0])
    table = np.eye(fields.shape[2]) if is_potts else np.outer(signs, signs)
    variables = vgroup.NDVarArray(num_states=len(table), shape=fields.shape[1:2])
    graph = fgraph.FactorGraph(variable_groups=variables)
    pairs = fgroup.PairwiseFactorGroup(
        variables_for_factors=[[variables[i], variables[j]] for i, j in data["edges"].tolist()],
        log_potential_matrix=couplings[0, :, None, None] * table,
    )
    graph.add_factors(pairs)
    bp = infer.build_inferer(graph.bp_state, backend="bp")

    @jax.jit
    @jax.vmap
    def run(coupling: jax.Array, field: jax.Array) -> jax.Array:
        arrays = bp.init(
            log_potentials_updates={pairs: coupling[:, None, None] * table},
            evidence_updates={variables: field if is_potts else field[:, None] * signs},
        )
        arrays = bp.run(arrays, num_iters=sweeps, damping=0.0, temperature=1.0)
        return infer.get_marginals(bp.get_beliefs(arrays))[variables]

    times = []
    for tile in [tile for tile in _TILES if tile <= len(fields)] * repeats:
        marginals = np.array(run(couplings[:tile], fields[:tile])[0])
        began = time.perf_counter()
        for first in range(0, len(fields), tile):
            run(couplings[first : first + tile], fields[first : first + tile]).block_until_ready()
        times.append((time.perf_counter() - began) / len(fields))
    print(json.dumps({"seconds": min(times), "marginals": marginals.tolist()}))


if __name__ == "__main__":
    main()
