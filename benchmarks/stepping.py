"""How long `model.step` keeps a closed loop waiting, called from Python."""

import time

import numpy as np

import impression

STEPS = 100_000


def run() -> None:
    options = {"data.timesteps": 100_000, "trainer.enable_progress_bar": False}
    model = impression.fit("impression/synthetic", overrides=options)
    rows = model.sample(STEPS)
    print("\n`model.step` at 100-20, in µs: median, 99th percentile, longest")
    for learn in False, True:
        model.step(rows[0], learn)  # The first compiles.
        times = np.empty(STEPS)
        for number, row in enumerate(rows):
            began = time.perf_counter()
            model.step(row, learn)
            times[number] = time.perf_counter() - began
        figures = (f"{value:9.1f}" for value in np.percentile(times * 1e6, [50, 99, 100]))
        print(f"  {'learning' if learn else 'not learning':<14}", *figures)
