"""Runs the compiled loops once, before the worker reports ready. The first start after an install compiles them."""

import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np

from packwatch.devices.calibration import AS_REPORTED
from packwatch.devices.presets import preset
from packwatch.devices.series import Series
from packwatch.server.alarms.evaluator import RuleEvaluator
from packwatch.server.alarms.kinds import Kind
from packwatch.server.alarms.probes import Probes
from packwatch.server.alarms.rules import default_rules
from packwatch.server.background import end_with_parent
from packwatch.server.estimation.method import Pack
from packwatch.server.estimation.pipeline import Sheet
from packwatch.server.estimation.rollup import samples
from packwatch.server.runtime.memory import release_library
from packwatch.server.worker.setup import Setup
from packwatch.server.worker.tracker import Tracker


class _NotCompiled(Exception):
    pass


def load_loops(stop: threading.Event) -> None:
    """What is not in the cache is compiled by a process of its own, since the compiler never gives its memory back."""
    with _without("scipy.linalg"):  # Numba would load it for matrix products, which no loop of ours has
        is_cached = _load_from_cache()
    if not is_cached:
        with subprocess.Popen([sys.executable, "-P", "-m", __name__], stdin=subprocess.PIPE) as compiler:
            while compiler.poll() is None:
                if stop.wait(0.1):
                    return
        warm_up()
    release_library("libllvmlite.so")


@contextmanager
def _without(module: str) -> Iterator[None]:
    """Importing it fails meanwhile."""
    sys.modules.setdefault(module, None)  # type: ignore[arg-type]
    try:
        yield
    finally:
        if sys.modules[module] is None:
            del sys.modules[module]


def _load_from_cache() -> bool:
    from numba.core import event

    class Refusal(event.Listener):
        def on_start(self, _: object) -> None:
            raise _NotCompiled

        def on_end(self, _: object) -> None:
            pass

    with suppress(_NotCompiled), event.install_listener("numba:compile", Refusal()):
        warm_up()
        return True
    return False


def warm_up() -> None:
    setup = Setup(0, "warm-up", Pack(preset("lfp"), 1.0, 1), AS_REPORTED)
    tracker, sheet = Tracker(setup), Sheet.of(Series.of([0.0], cells_v=[[3.3]]), len(setup.methods))
    tracker.estimate(sheet, 0, 1)
    rows = samples(sheet.series, sheet.outputs[0], sheet.series.soc_ref)
    tracker.tally(sheet.series.time_s, rows, 0, 1)
    tracker.report()
    probes = Probes(default_rules("lfp")[Kind.SENSOR_FAULT], ())
    list(probes.advance(sheet.series.time_s, np.zeros((1, 2)), rows, 0, 1))
    list(
        RuleEvaluator(default_rules("lfp"), 1.0).advance(sheet.series.time_s, rows, np.ones((1, 2)), sheet.flags, 0, 1)
    )


if __name__ == "__main__":
    end_with_parent()
    warm_up()
