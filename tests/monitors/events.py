"""Read a run as TensorBoard does."""

from tensorboard.backend.event_processing.plugin_event_accumulator import EventAccumulator
from tensorboard.util.tensor_util import make_ndarray


def read_run(folder):
    """tag → [(step, value), ...]"""
    events = EventAccumulator(str(folder), tensor_size_guidance={"scalars": 0, "text": 0})
    events.Reload()
    return {
        tag: [(event.step, make_ndarray(event.tensor_proto).item()) for event in events.Tensors(tag)]
        for tag in events.Tags()["tensors"]
    }
