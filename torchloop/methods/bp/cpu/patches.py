"""``phases.leans_attractive`` on lanes."""

from typing import Any

from torchloop.kernels.lanes import buffer, if_greater, kernel, maximum, minimum, scatter, zero
from torchloop.kernels.rows import fetch_ahead, load_rows, next_block
from torchloop.methods.bp.phases import LEAST_NET_SHARE


@kernel
def weigh_patches(token: Any, counter: Any, scratch: Any, patches: Any, couplings: Any, out: Any) -> None:
    """``out`` ``[B]`` gets 1 where some patch is attractive, and 0 elsewhere."""
    nothing = zero(token)
    loaded = buffer(scratch[0], nothing)
    while True:
        first, count = next_block(counter, len(token), len(out))
        if count == 0:
            return
        load_rows(couplings, first, count, loaded, nothing)
        verdict = nothing
        for patch in range(len(patches)):
            net, total = nothing, nothing
            for place in range(patches.shape[1]):
                fetch_ahead(couplings, first + count, len(token), patch * patches.shape[1] + place)
                coupling = maximum(-1.0, minimum(1.0, loaded[patches[patch, place]]))
                net, total = net + coupling, total + abs(coupling)
            verdict = if_greater(net, LEAST_NET_SHARE * total, 1.0, verdict)
        scatter(out, first, 1, count, verdict)
