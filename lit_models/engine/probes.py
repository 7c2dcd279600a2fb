"""What a probe takes of a timestep's values, or of a whole trace."""

from collections.abc import Collection

import torch
from torch import Tensor

from datamodules.chunk import Probe
from lit_models.engine.network import Network
from lit_models.rule import Traces


def sampled(values: Tensor, probe: Probe) -> Tensor:
    """What a probe takes of one timestep's values."""
    if probe.indices is None:
        return values.float().mean(1) if probe.mean else values.float()
    return values.index_select(1, torch.tensor(probe.indices, device=values.device)).float()


def with_probes(
    network: Network, traces: Traces, record: Collection[str | Probe], start: int
) -> Traces:
    """For a backend that has recorded in full whatever the probes name."""
    probes = [probe for probe in record if isinstance(probe, Probe)]
    declared = network.blueprint.state.keys() | network.blueprint.weights.keys()
    only_probed = {probe.name for probe in probes} & declared - {*record}
    kept = {name: trace for name, trace in traces.items() if name not in only_probed}
    return kept | {probe: _probed(traces[probe.name], probe, start) for probe in probes}


def _probed(trace: Tensor, probe: Probe, start: int) -> Tensor:
    if probe.every is None:
        return trace.to_sparse()
    due = trace[:, -start % probe.every :: probe.every]
    return sampled(due.flatten(0, 1), probe).unflatten(0, due.shape[:2])
