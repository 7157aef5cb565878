"""TensorBoard's event files.

They are written without its background thread, so that each report is on disk at once and a full disk is an
ordinary error.
"""

import os
import re
import struct
import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

from google.protobuf.message import DecodeError
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard.summary import text

from torchpp._monitors.folders import Folder


class EventFile:
    """A new file in a run's folder. TensorBoard drops what earlier files hold from `first_step` on."""

    def __init__(self, folder: Folder, first_step: int) -> None:
        # Files are read in the order of their names, whatever the clock of the last machine said.
        stamps = (re.search(r"tfevents\.(\d+)", name) for name in _files(folder))
        stamp = max([int(time.time()), *(int(match[1]) + 1 for match in stamps if match)])
        self._file = folder.create(f"events.out.tfevents.{stamp:010d}.torchpp.{os.getpid()}")
        self._records = RecordWriter(self._file)
        self._add(file_version="brain.Event:2")
        # TensorBoard ignores a run's first marker, so the first file needs one too.
        self._add(step=first_step, session_log=SessionLog(status=SessionLog.START))

    def add_summary(self, summary: Any, step: int) -> None:
        self._add(step=step, summary=summary)

    def add_text(self, tag: str, words: str, step: int) -> None:
        self._add(step=step, summary=text(tag, words))

    def add_numbers(self, numbers: Mapping[str, float], step: int) -> None:
        values = [Summary.Value(tag=tag, simple_value=number) for tag, number in numbers.items()]
        self._add(step=step, summary=Summary(value=values))

    def flush(self) -> None:
        self._file.flush()

    def close(self) -> None:
        self._file.close()

    def _add(self, **fields: Any) -> None:
        self._records.write(Event(wall_time=time.time(), **fields).SerializeToString())


def last_steps(folder: Folder) -> dict[str, int]:
    """For each tag, the last step that TensorBoard shows."""
    last: dict[str, int] = {}
    started = False
    for event in _events(folder):
        if event.session_log.status == SessionLog.START:
            last = {tag: min(step, event.step - 1) if started else step for tag, step in last.items()}
            started = True
        last.update((value.tag, event.step) for value in event.summary.value)
    return last


def points_before(folder: Folder, word: str, end: int) -> dict[int, Any]:
    """By step, the latest summary that was written with this word in its tags, purged or not."""
    return {
        event.step: event.summary
        for event in _events(folder)
        if event.step < end and any(word in value.tag for value in event.summary.value)
    }


def _files(folder: Folder) -> list[str]:
    return [name for name in folder.names() if "tfevents" in name]


def _events(folder: Folder) -> Iterator[Any]:
    """Of each file, up to the first record that was cut short. TensorBoard's reader is far slower."""
    for name in _files(folder):
        with folder.read(name) as file, suppress(DecodeError):
            size = file.seek(0, os.SEEK_END)
            file.seek(0)
            while len(header := file.read(12)) == 12:
                (length,) = struct.unpack_from("<Q", header)
                if file.tell() + length + 4 > size:
                    break
                yield Event.FromString(file.read(length + 4)[:-4])
