"""The last word on the size of Σ: the median Q² of pulses that did not teach it.

Σ is estimated as for Gaussian variation in proportion to the amplitude. Real variation can have
heavy tails, or grow only as √A, and many modes fit few pulses better than they will fit new ones.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from ...quality.judge import MANY_OUTLIERS
from .. import event_kernel as kernel
from ..templates import MEANS, Templates
from ..weights import chi2_median, outlier_cut
from .sums import fit_drawn
from .train import Drawn, iterate, quantiles

FOLDS = 5
#: With fewer events than this to a mode, each fold is judged by a model that has forgotten it.
AMPLE = 100


def _left_out_q2(model: Templates, drawn: Drawn) -> np.ndarray:
    n, places, _ = drawn.pulses.shape
    copies = np.arange(n).repeat(FOLDS)
    left_out = np.arange(places) % FOLDS == np.tile(np.arange(FOLDS), n)[:, None]
    every, folds = drawn[copies], model[copies]
    others = replace(every, pulses=np.where(left_out[:, :, None], np.nan, every.pulses))
    for _ in range(4):
        folds = iterate(folds, others, copies >= 0, 1)[0]
    folds = replace(folds, excess=model.excess[copies])
    q2 = fit_drawn(folds, every.pulses, every.threshold)[0][..., kernel.Q2]
    return np.where(left_out, q2, 0).reshape(n, FOLDS, places).sum(axis=1)


@np.errstate(all="ignore")
def with_true_level(model: Templates, drawn: Drawn) -> Templates:
    """Widen Σ where the median Q² is significantly too high.

    That is the median of the events within the outlier cut. Beyond `MANY_OUTLIERS`, events that
    misfit are how this detector's pulses are, and count too.
    """
    q2 = fit_drawn(model, drawn.pulses, drawn.threshold)[0][..., kernel.Q2]
    few = np.flatnonzero((model.ranks > 1) & (model.events < AMPLE * model.ranks))
    if len(few):
        q2[few] = _left_out_q2(model[few], drawn[few])
    ndf, events = model.ndf, np.isfinite(q2).sum(axis=1)
    factor = quantiles(q2, [0.5])[:, 0] / chdtri(ndf, 1 - 0.5 / (1 - MANY_OUTLIERS))
    core = np.where(q2 < (outlier_cut(ndf) * np.fmax(factor, 1))[:, None], q2, np.nan)
    factor = np.fmax(factor, quantiles(core, [0.5])[:, 0] / chi2_median(ndf))
    factor = np.where(np.log(factor) > 3 * np.sqrt(np.pi / ndf / events), factor, 1)
    curves = model.curves.copy()
    curves[:, MEANS:] *= np.sqrt(factor)[:, None, None]
    excess = model.excess * factor + (factor - 1) / model.amplitudes[:, 1] ** 2
    return replace(model, curves=curves, excess=excess)
