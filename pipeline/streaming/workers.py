"""Carrying out the orders of ``watch --one-pass``, in this process or on Flink.

    driver → shares of an order → read, cut and sum → CombinePerKey by block → driver

Locally each order is one bounded pipeline. On Flink one unbounded pipeline takes them all from a
feed, and holds an order's sums as keyed state until every worker has added its share.
"""

from __future__ import annotations

import itertools
import logging
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import apache_beam as beam
from apache_beam.transforms import trigger
from apache_beam.transforms.window import FixedWindows

from ...filtering.sums.cell_sums import CellSums
from ...schemas.events.batch import ReadOptions
from ...transforms import follow_log
from ...transforms.bundle.worker import BLOCKS
from ...transforms.procedures.passes import Pass
from ...transforms.sum_cells import MergeSums
from ..running.runner import Runner
from ..running.side_channel import FolderExchange, LocalExchange
from .orders import SumOrder, Survey, SurveyOrder, WindowPiece, take_counts

log = logging.getLogger(__name__)

#: Flink passes on a step's output when its bundle ends, by default after a second.
FLINK_OPTIONS = ("--max_bundle_time_mills=100", "--finish_bundle_before_checkpointing")
#: Seconds between two warnings that an order is not done.
_REMINDER = 120


class StoppedError(Exception):
    """The job was told to stop before the work in hand was done."""


@dataclass
class LocalWorkers:
    """The threads of this process."""

    runner: Runner

    def survey(self, order: SurveyOrder, stopped: Callable[[], bool]) -> list[Survey]:
        with ThreadPoolExecutor(self.runner.threads) as pool:
            return list(pool.map(order.survey, range(len(order.files))))

    def sum(
        self,
        step: Pass,
        pieces: list[WindowPiece],
        options: ReadOptions,
        stopped: Callable[[], bool],
    ) -> CellSums:
        threads = self.runner.threads
        with closing(LocalExchange.offer(SumOrder(step, options, [pieces]))) as exchange:
            self.runner.run(
                lambda pipeline: (
                    pipeline
                    | beam.Impulse()
                    | "CutAndSum" >> beam.FlatMap(lambda _: exchange.task().sum(0, threads))
                    | "Merge" >> beam.CombinePerKey(MergeSums(exchange.empty))
                    | "Deliver" >> beam.MapTuple(exchange.deliver)
                )
            )
            sums = CellSums.join(exchange.collect(), consume=True)
        take_counts(sums, "worker")
        return sums


class FlinkWorkers:
    """The task slots of a cluster, which all see the folder `scratch`.

    After a failure Flink goes back to a checkpoint and carries out again what came after it. That
    repeats a delivery at worst, which the driver knows by its file or block.
    """

    def __init__(self, runner: Runner, scratch: str) -> None:
        self.runner, self._scratch, self._feed = runner, scratch, Path(scratch, "feed.jsonl")
        self._feed.touch()
        self._numbers = itertools.count()
        self._loads = [0] * runner.parallelism
        self._check = runner.keep_running(self._build)

    def survey(self, order: SurveyOrder, stopped: Callable[[], bool]) -> list[Survey]:
        return self._carry_out(order, len(order.files), stopped)

    def sum(
        self,
        step: Pass,
        pieces: list[WindowPiece],
        options: ReadOptions,
        stopped: Callable[[], bool],
    ) -> CellSums:
        order = SumOrder(step, options, self._deal(pieces))
        sums = CellSums.join(self._carry_out(order, BLOCKS + 1, stopped), consume=True)
        if (rows := +take_counts(sums, "worker")).total():
            shares = ", ".join(f"{n / rows.total():.0%}" for n in rows.values())
            log.info("summed %d rows; the workers read %s of them", rows.total(), shares)
        return sums

    def _deal(self, pieces: Sequence[WindowPiece]) -> list[list[WindowPiece]]:
        """Give each piece, the largest first, to the share that has had the fewest rows so far."""
        shares: list[list[WindowPiece]] = [[] for _ in self._loads]
        for piece in sorted(pieces, key=lambda piece: -piece.rows):
            least = self._loads.index(min(self._loads))
            shares[least].append(piece)
            self._loads[least] += piece.rows
        return shares

    def _carry_out(
        self, order: SurveyOrder | SumOrder, expected: int, stopped: Callable[[], bool]
    ) -> list[Any]:
        number, results = next(self._numbers), {}
        with closing(FolderExchange.offer(order, self._scratch)) as exchange:
            # Flink deals elements out in turn, so each slot gets one share. An order's number is
            # its time, and the watermark lets Flink forget the orders before it.
            shares = [(number, [exchange.folder, share]) for share in range(len(self._loads))]
            follow_log.append(self._feed, shares, number)
            reminder = time.monotonic() + _REMINDER
            while len(results) < expected:
                self._check()
                if time.monotonic() > reminder:
                    reminder += _REMINDER
                    log.warning("still waiting for Flink. Has the job slots, or does it restart?")
                if stopped():
                    raise StoppedError
                time.sleep(0.05)
                results.update(exchange.collect())
        return [results[name] for name in sorted(results)]

    def _build(self, pipeline: beam.Pipeline) -> None:
        shares = len(self._loads)
        when_complete = beam.WindowInto(
            FixedWindows(1),
            trigger=trigger.Repeatedly(trigger.AfterCount(shares)),
            accumulation_mode=trigger.AccumulationMode.DISCARDING,
        )
        _ = (
            follow_log.read_feed(pipeline, str(self._feed))
            | "Spread" >> beam.Reshuffle()
            | "CutAndSum" >> beam.FlatMap(_work, shares)
            | "Order" >> when_complete
            | "Merge" >> beam.CombinePerKey(MergeSums())
            | "Deliver" >> beam.Map(_deliver, shares)
        )


def _work(element: list[Any], shares: int) -> Iterator[tuple[tuple[str, int], CellSums]]:
    folder, share = element
    exchange = FolderExchange(folder)
    # Flink may repeat an order that the driver has had and removed. On a worker that lacks the
    # state folder the exchange raises `HostError` instead, which ends the job.
    with suppress(FileNotFoundError):
        if isinstance(order := exchange.task(), SumOrder):
            yield from (((folder, block), sums) for block, sums in order.sum(share))
            return
        for number in range(share, len(order.files), shares):
            exchange.deliver(number, (number, order.survey(number)))


def _deliver(merged: tuple[tuple[str, int], CellSums], shares: int) -> None:
    (folder, block), sums = merged
    if sums.tally["shares"] == shares:
        with suppress(FileNotFoundError):
            FolderExchange(folder).deliver(block, (block, sums))
