"""`classic/stdp` beside the same network in Brian 2. Each draws its own input spikes."""

import tempfile
from functools import partial

import numpy as np
from scipy.stats import ks_2samp

import impression
from benchmarks.examples import brian
from benchmarks.examples.compare import BRIAN, UNTIMED
from benchmarks.harness import COMPILED, Contender, race, report, torch_threads

CONFIG, WHOLE = "classic/stdp", "a whole fit, in Python"
QUIET = {"trainer.enable_progress_bar": False}


@torch_threads(1)
def run() -> None:
    if reason := brian.missing():
        print(f"STDP was left out, since Brian 2 cannot run: {reason}")
        return
    model = impression.fit(CONFIG, None, QUIET | {"trainer.max_epochs": 0})
    start, chunk = (
        model.weights()["weight"][0],
        model.stream.read("train", 0, model.stream.pass_steps),
    )
    model.engine.learn(chunk)
    ours = model.weights()["weight"][0]

    def learn() -> None:
        model.learner.weights["weight"].numpy()[0, 0] = start  # As Brian 2 starts afresh.
        model.engine.learn(chunk)

    def fit() -> None:
        with tempfile.TemporaryDirectory() as folder:
            impression.fit(CONFIG, None, QUIET, folder)

    contenders = {COMPILED: Contender(learn, chunk.steps), WHOLE: Contender(fit, chunk.steps)}
    build = partial(brian.built, "stdp", chunk.stimulus.numpy(), {"weight": start})
    with build() as shipped, build("--untimed") as untimed:
        for name, simulation in (BRIAN, shipped), (UNTIMED, untimed):
            contenders[name] = Contender(simulation.run, chunk.steps, times_itself=True)
        pairs = [(COMPILED, BRIAN), (COMPILED, UNTIMED), (WHOLE, BRIAN)]
        report("STDP, 1,000 inputs for 100 s", race(contenders), pairs)
    for name, weights in ("ours", ours), ("at the start", start):
        test = ks_2samp(weights, shipped.learned["weight"])
        print(f"  Weights, {name}, against Brian 2's: KS {test.statistic:.3f}, p {test.pvalue:.2g}")
    for name, weights in ("ours", ours), ("Brian 2's", shipped.learned["weight"]):
        print(f"  By fifths of the bound, {name}: {np.histogram(weights, 5, (0, 0.01))[0]}")
