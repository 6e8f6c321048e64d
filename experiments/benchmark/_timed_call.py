"""Time `fit` or `discover` in whichever copy of the library is on the path.

This is a script, and uses only what the release has: `CALL DATA.npz SEED RESULT.npz`.
"""

import sys
import time

import jax
import numpy as np

import conserve

if __name__ == "__main__":
    name, source, seed, target = sys.argv[1:]
    given = dict(np.load(source))
    data = conserve.Trajectories(
        given["ts"], given["ys"], given.get("dys"), given["names"]
    )
    call, key = getattr(conserve, name), jax.random.key(int(seed))
    options = {"progress": False} if name == "fit" else {}
    start = time.perf_counter()
    result = jax.block_until_ready(call(data, key=key, **options))
    record = {"seconds": time.perf_counter() - start, "laws": result.n_invariants}
    if name == "fit":
        record["predicted"] = result.predict(given["test"], given["y0"], throw=False)
    np.savez(target, library=conserve.__file__, **record)
