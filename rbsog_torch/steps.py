"""Numbering the random batches of an integer P, also when `torch.utils.checkpoint` repeats a call.

A checkpoint runs its function again in the backward pass, and must then get the same batch. All that it
restores is PyTorch's random state. So each call draws a number from that, as dropout would, and a
repeated call finds its step by the number. The batches themselves follow the module's own seed.
"""

import collections

import torch
from torch import Tensor
from torch.library import custom_op

_REMEMBERED = 2**16  # calls
_steps: collections.OrderedDict[tuple[str, int], int] = collections.OrderedDict()


@custom_op("rbsog::next_step", mutates_args=["counter"])
def next_step(counter: Tensor, settings: str) -> Tensor:
    """The step of this call, as a tensor on the CPU. A new call advances the module's `counter`."""
    key = settings, int(torch.randint(2**62, (), device="cpu"))
    if torch._C._current_graph_task_id() == -1:  # no backward pass is under way
        _steps[key] = step = int(counter)
        counter += 1
        if len(_steps) > _REMEMBERED:
            _steps.popitem(last=False)
    elif (step := _steps.get(key, -1)) < 0:
        raise RuntimeError(
            "a module with an integer P was called in a backward pass, and cannot tell which random "
            "batch to repeat. Run the checkpoint uncompiled and with preserve_rng_state=True, or use "
            'P="all".'
        )
    return torch.tensor(step, device="cpu")


@next_step.register_fake
def _step_shape(counter: Tensor, settings: str) -> Tensor:
    return counter.new_empty((), device="cpu")
