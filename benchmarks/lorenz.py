"""A cycle with scores beside DAPPER: Lorenz-96 with 40 variables, all observed at every step, in float64.

Both sides get DAPPER's truth and observations for 5,000 cycles, and Sakov and Oke's settings, but for an inflation of
1.02: at their 1.013 either ETKF loses the truth for some seeds. DAPPER runs with no live plot and no progress bar.
"""

from collections.abc import Callable

import dapper.da_methods as peers
import dapper.tools.progressbar
import jax
import numpy as np
from dapper.mods.Lorenz96.sakov2008 import HMM
from measure import Contest

import dassim_jax as dassim
from dassim_jax._arrays import replace

jax.config.update("jax_enable_x64", True)

CYCLES, BURN_IN = 5000, 400


def _contest(peer: Callable, method: dassim.Method | None, covariance: Callable) -> Contest:
    dapper.tools.progressbar.disable_progbar = True
    dapper.set_seed(1)
    HMM.tseq.Ko = CYCLES - 1
    HMM.tseq.BurnIn = BURN_IN * HMM.tseq.dto
    truth, values = HMM.simulate()
    model, climate = dassim.models.Lorenz96(step=0.05), np.cov(truth.T)
    network = dassim.Observations(np.stack(values), dassim.operators.Entries(np.arange(40)), std=1.0)
    twin = dassim.cycling.Twin(model, truth[1], network, key=jax.random.key(0))
    scores = replace(twin, truth=jax.numpy.asarray(truth[1:])).scores()

    def with_dapper() -> float:
        experiment = peer(climate)
        experiment.assimilate(HMM, truth, values, liveplots=False)
        experiment.stats.average_in_time()
        return experiment.avrgs.err.rms.a.val

    def with_dassim() -> float:
        start = model(HMM.X0.mu)
        run = dassim.cycle(model, start, covariance(climate), network, method, key=jax.random.key(0), keep=scores)
        return float(run.kept.mean(burn_in=BURN_IN).error)

    def judge(ours: float, peer: float) -> tuple[str, bool]:
        return f"RMS error {ours:.3f}, against {peer:.3f}", ours <= 1.05 * peer

    return Contest(with_dassim, with_dapper, judge, repeats=3)


def three_d_var() -> Contest:
    return _contest(
        lambda climate: peers.Var3D(B=climate, xB=0.02), None, lambda climate: dassim.covariances.Dense(0.02 * climate)
    )


def etkf() -> Contest:
    return _contest(
        lambda _: peers.EnKF("Sqrt", N=24, infl=1.02, rot=True),
        dassim.ETKF(24, inflation=1.02, rotate=True),
        lambda _: dassim.covariances.Diagonal(0.001**0.5),
    )
