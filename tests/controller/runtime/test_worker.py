"""The engine's process."""

import asyncio
import os

from hybridloop.controller.runtime.worker import EngineProcess
from hybridloop.models import load_model

from ...support import edit, service_in, write


def test_the_engine_starts_without_loading_the_units_of_the_page(lag, monkeypatch):
    plant = edit(lag / "plant.toml", 'equals = "b"', 'equals = "b", unit = "K"')
    engine = EngineProcess(load_model(plant), service_in(lag, '[display]\ny = "degF"'), lag / "solvers")
    write(lag / "pint.py", "raise SystemExit('pint was loaded')")
    monkeypatch.setenv("PYTHONPATH", str(lag), prepend=os.pathsep)

    async def start_and_stop():
        await engine.start()
        await engine.stop()

    asyncio.run(start_and_stop())
    assert engine.disturbances
