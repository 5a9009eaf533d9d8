"""A small detector with one cell in each kind of trouble."""

import json
import re

import numpy as np
import pyarrow.parquet as pq

from ofcal.filtering.simulation import Detector, Scenario
from ofcal.pipeline.cli import run
from support import table_of

CELLS = 60
#: Above 2**53, so that neighbours are one number to JavaScript; the last is 2**64 - 1.
IDS = np.arange(2**64 - CELLS, 2**64, dtype=np.uint64)
UNKNOWN, ODD, PILED_UP, DEAD, BENT, SPARSE, NOISIER, BROKEN, MASKED = range(9)
MARKUP = "</script><img src=x onerror=alert(1)><!--"
NAMES = [MARKUP, "=1+1", "+cmd", "-2+3", "@SUM(A1)", "'=quoted", 'a,"b"', "η barrel"]


def ofcal(*words):
    return run([str(word) for word in words])


def write_troubled_detector(events, conditions):
    rng = np.random.default_rng(1)
    detector = Detector.make(CELLS, rng, spread=0.002)
    detector.shape[ODD] += [0, 0.08, 0, -0.05, 0]
    cell = np.tile(np.arange(CELLS), 1000)
    cell = cell[(cell != SPARSE) | (np.arange(len(cell)) < 10 * CELLS)]
    made = detector.events(cell, Scenario(), rng)
    samples = made.samples
    piled_up = cell == PILED_UP
    samples[piled_up] = detector.events(cell[piled_up], Scenario(pileup=0.12), rng).samples
    samples[cell == DEAD] = 1000
    samples[cell == BENT, 3] += 4
    pq.write_table(table_of(cell_id=IDS[cell], samples=samples), events)

    sigma, index = detector.sigma.copy(), np.arange(CELLS)
    sigma[NOISIER] *= 0.7
    sigma[BROKEN] = -1
    table = table_of(
        cell_id=IDS,
        shape=detector.predicted_shape,
        derivative=detector.derivative,
        pedestal=detector.pedestal,
        sigma=sigma,
        autocorrelation=np.tile(detector.autocorrelation, (CELLS, 1)),
        bad=index == MASKED,
        group=["barrel"] * (CELLS - len(NAMES) - 1) + [None, *NAMES],
        eta=index // 6 * 0.1,
        phi=index % 6 - 2.5,
    )
    pq.write_table(table.slice(UNKNOWN + 1), conditions)


def page_data(path):
    return json.loads(re.search('type="application/json">(.*?)</script>', path.read_text())[1])
