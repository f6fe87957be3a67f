"""A tank whose outflow is a learnt closure, and an engineer who swaps its models under control."""

import asyncio

import numpy as np
from hybridloop.identification.closures.network import Link, Network
from hybridloop.models import Model, ModelFile, save_bundle
from hybridloop.models.model import Closure

from .support import Run

TANK = """
[inputs]
u = { min = 0, max = 3 }
[states]
h = { rate = "(u - q) / 10", min = 0, max = 9, initial = 1 }
[outputs]
y = { equals = "h", noise = 0.003 }
"""


def bundle(path, coefficient, hidden=3, text=TANK):
    levels = np.linspace(0.2, 3, 100)[:, None]
    network = Network.fresh(("h",), levels, Link(0, 1), hidden, 1, 0).trained(
        levels, coefficient * levels[:, 0] ** 0.6, np.ones(100)
    )
    closure = Closure("q", ("h",), network.to_onnx(), (0.2,), (3.0,), "mlp")
    save_bundle(Model(ModelFile.parse(text + "[closures]\nq = {}"), closures={"q": closure}, noise={"y": 0.003}), path)
    return path


def others_work(lifecycle):
    """They have a low priority, so a plant that races on would starve them."""
    return lifecycle.activity.startswith("starting") or lifecycle._retraining or lifecycle._judging


def scripted(folder, script, events="", extra=""):
    """`script(stand, wait)` acts as the engineer. The plant runs while it waits, and stands still otherwise."""
    state = {}

    async def between(stand):
        async def wait(until):
            """For so many cycles, for a condition, or for a blocking call, which then runs in a thread."""
            end = stand.rig.seconds + until if isinstance(until, int) else None
            task = asyncio.create_task(asyncio.to_thread(*until)) if isinstance(until, tuple) else None
            while not (task.done() if task else stand.rig.seconds >= end if end else until()):
                await asyncio.sleep(0 if end is not None else 0.1 if others_work(stand.service.lifecycle) else 0.005)
                state["paused"].set()
                await state["resume"].acquire()
            return task.result() if task else None

        if not state:
            state.update(
                paused=asyncio.Event(), resume=asyncio.Semaphore(0), task=asyncio.create_task(script(stand, wait))
            )
        else:
            state["paused"].clear()
            state["resume"].release()
        pause = asyncio.create_task(state["paused"].wait())
        await asyncio.wait([state["task"], pause], return_when=asyncio.FIRST_COMPLETED)
        pause.cancel()
        if state["task"].done():
            stand.finished = True
            state["task"].result()

    run = Run(folder, events, 30_000, extra, "request = 2\nloops.u = { initial = 1 }", between)
    assert state["task"].done()
    assert set(run.statuses[3:]) == {"2"}
    return run
