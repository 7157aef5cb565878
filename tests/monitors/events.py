"""Read a run as TensorBoard does."""

from tensorboard.backend.event_processing.plugin_event_accumulator import EventAccumulator
from tensorboard.util.tensor_util import make_ndarray


def accumulated(folder):
    return EventAccumulator(str(folder), tensor_size_guidance={"scalars": 0, "text": 0}).Reload()


def read_run(folder):
    """tag → [(step, value), ...]"""
    events = accumulated(folder)
    return {
        tag: [(event.step, make_ndarray(event.tensor_proto).item()) for event in events.Tensors(tag)]
        for tag in events.Tags()["tensors"]
        if events.SummaryMetadata(tag).plugin_data.plugin_name in ("scalars", "text")
    }
