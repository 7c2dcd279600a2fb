"""Runs a network in a world that lives in Python, one timestep at a time."""

from collections.abc import Collection
from typing import Any

import torch

from datamodules.chunk import Chunk, Probe
from datamodules.environment import HostedEnvironment
from datamodules.errors import InputError
from impression_native.noise import Noise
from lit_models.engine.probes import with_probes
from lit_models.engine.request import joined
from lit_models.engine.runner import Engine
from lit_models.engine.stepper import Stepper
from lit_models.rule import Activity, Traces


def run_hosted(
    engine: Engine,
    chunk: Chunk,
    state: Activity,
    learning: bool,
    record: Collection[str | Probe],
    noisy: bool,
) -> Traces:
    if engine.rule.device.type != "cpu":
        raise InputError("a world in Python needs the network on the CPU.\nUse that accelerator.")
    names = list(dict.fromkeys(x.name if isinstance(x, Probe) else x for x in record))
    parts, done = [], 0
    while done < chunk.steps:  # A stepper ends where the lesions change.
        part = chunk.part(done, chunk.steps)
        stepper = Stepper(engine, part, state, learning=learning, record=names, noisy=noisy)
        _take_turns(engine, stepper)
        stepper.close()
        stepper.spot_check()
        parts.append((stepper.steps, {k: torch.from_numpy(v) for k, v in stepper.traces.items()}))
        done += stepper.steps
    return with_probes(engine, joined(parts), record, chunk.start)


def _take_turns(engine: Engine, stepper: Stepper) -> None:
    loop, chunk = engine.loop, stepper.chunk
    assert loop and isinstance(loop.environment, HostedEnvironment)
    worlds = [loop.environment.episodes(chunk.split, k) for k in engine.ensemble.local]
    stimuli, actions = (list(stepper.state_array(loop.own(k))) for k in ("stimulus", "action"))
    # A memoryview takes a number several times as fast as an array does.
    names = "running", "reward", "ended", "over"
    views: list[Any] = [stepper.state_array(loop.own(name))[:, 0].data for name in names]
    running, rewards, ended, over = views
    for row, world in enumerate(worlds):
        if not world.has_begun:  # After a resume, the episode that was running is gone.
            running[row] = 0.0
    rows, advance = list(enumerate(worlds)), stepper.advance
    for timestep in range(chunk.start, chunk.stop):
        for row, world in rows:
            if not running[row]:
                noise = Noise(engine.seed, engine.ensemble.local[row], chunk.split, timestep)
                stimuli[row][:] = world.reset(noise.key % 2**32)  # Some take no more than 32 bits.
        advance()
        for row, world in rows:
            if running[row]:
                stimuli[row][:], reward, has_ended, is_cut_short = world.step(actions[row])
                rewards[row], ended[row] = float(reward), float(has_ended)
                if has_ended or is_cut_short:
                    over[row] = 1.0
