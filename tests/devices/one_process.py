"""One of the two processes of test_processes.py: `one_process.py RANK PORT FOLDER`."""

import os
import pickle
import signal
import sys
import warnings
from functools import partial
from pathlib import Path

import jax
from jaxlib import _jax

import coxjax as cj
from coxjax._engine.backends import kernels
from coxjax._streaming import backend, blocks
from tests.devices.process_cases import CASES, numbers

rank, address, folder = int(sys.argv[1]), f"127.0.0.1:{sys.argv[2]}", Path(sys.argv[3])
jax.config.update("jax_disable_most_optimizations", True)
# Left alone, the collectives would listen on the address of the host's name.
_jax.make_gloo_tcp_collectives = partial(_jax.make_gloo_tcp_collectives, hostname="127.0.0.1")
jax.distributed.initialize(
    address,
    2,
    rank,
    cluster_detection_method="deactivate",
    coordinator_bind_address=address,
    heartbeat_timeout_seconds=20,
)
blocks._MOST_ROWS = 37
scan = cj.scan_parquet(folder / "data", scratch=folder / f"scratch{rank}")
found, held = {}, []
begin, weigh = backend.Processes.__init__, kernels.weigh


def watched(self, *args, **options):
    begin(self, *args, **options)
    held.append([self.stored.keys(i) for i in range(len(self.stored.blocks.parts))])


def attempt(name, call):
    try:
        found[name] = call()
    except Exception as error:
        found[name] = type(error).__name__, str(error)


def full_disk(*args):
    raise OSError("no room")


backend.Processes.__init__ = watched
for name, (formula, options) in CASES.items():
    found[name] = numbers(cj.coxph(formula, scan, **options))
found["held"] = held[0]
with warnings.catch_warnings(action="ignore"):
    found["infinite"] = list(cj.coxph("Surv(rank, event | lone) ~ lone + z", scan).infinite)

plain = CASES["plain"][0]
fit = cj.coxph(plain, scan)
found["bootstrap"] = fit.bootstrap(3, seed=1).coefs
found["unseeded"] = fit.bootstrap(2).coefs
attempt("seeds", lambda: fit.bootstrap(2, seed=rank))
if rank == 1:
    found["alone"] = fit.baseline_hazard()

attempt("unlike", lambda: cj.coxph(plain, scan, ties=["efron", "breslow"][rank]))
attempt("bad share", lambda: cj.coxph("Surv(almost, time, event) ~ x", scan))
kernels.weigh = full_disk if rank == 1 else weigh
attempt("failure", lambda: cj.coxph(plain, scan))
kernels.weigh = weigh
found["again"] = numbers(cj.coxph(plain, scan))
(folder / f"found{rank}").write_bytes(pickle.dumps(found))

if rank == 1:
    kernels.weigh = lambda *args: os.kill(os.getpid(), signal.SIGKILL)
try:
    cj.coxph(plain, scan)
except ConnectionError as error:
    print(error, flush=True)
    os._exit(3)  # or JAX would wait at exit for the heartbeat to time out
