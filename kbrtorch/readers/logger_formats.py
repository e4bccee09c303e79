"""The binary formats of data loggers, through their libraries. This runs in a child process."""

from __future__ import annotations

import re
from collections.abc import Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from kbrtorch.errors import import_extra
from kbrtorch.readers.channels import Channel

Key = Any  # by which a format finds a channel again


class Format(Protocol):
    def __init__(self, path: Path) -> None: ...
    def listed(self) -> list[tuple[str, str, Key]]:
        """Returns each channel's full name, its short name and its key."""

    def channels(self, keys: Sequence[Key]) -> list[Channel]: ...


class Wav:
    """Whole numbers are scaled to a range of ±1."""

    def __init__(self, path: Path) -> None:
        from scipy.io import wavfile

        self._rate, samples = wavfile.read(path)
        self._samples = samples.reshape(len(samples), -1)

    def listed(self) -> list[tuple[str, str, Key]]:
        count = self._samples.shape[1]
        sides = ["left", "right"] if count == 2 else [f"channel {k + 1}" for k in range(count)]
        return [(f"channel {k + 1}", side, k) for k, side in enumerate(sides)]

    def channels(self, keys: Sequence[Key]) -> list[Channel]:
        kind, t = self._samples.dtype, np.arange(len(self._samples)) / self._rate
        full = 1 if kind.kind == "f" else 2.0 ** (8 * kind.itemsize - 1)
        return [
            Channel("", "", self._samples[:, k] / full - (kind.kind == "u"), t, Fraction(0)) for k in keys
        ]


class Tdms:
    """A channel has times if it is a waveform."""

    def __init__(self, path: Path) -> None:
        self._path, self._library = path, import_extra("nptdms", "loggers")

    def listed(self) -> list[tuple[str, str, Key]]:
        groups = self._library.TdmsFile.read_metadata(self._path).groups()
        names = [(group.name, each.name) for group in groups for each in group.channels() if len(each)]
        return [(f"{group}/{name}", name, (group, name)) for group, name in names]

    def channels(self, keys: Sequence[Key]) -> list[Channel]:
        with self._library.TdmsFile.open(self._path) as file:
            return [self._channel(file[group][name]) for group, name in keys]

    @staticmethod
    def _channel(channel: Any) -> Channel:
        values, stated = channel[:], channel.properties
        unit = str(stated.get("unit_string", ""))
        if "wf_increment" not in stated:
            return Channel("", unit, values, None, None)
        t = stated.get("wf_start_offset", 0) + stated["wf_increment"] * np.arange(len(values))
        microseconds = int(np.datetime64(stated.get("wf_start_time", 0), "us").astype(np.int64))
        return Channel("", unit, values, t, Fraction(microseconds, 10**6))


class Mdf:
    """Values are physical ones. Where a conversion would give text, they stay raw."""

    def __init__(self, path: Path) -> None:
        self._path, self._library = path, import_extra("asammdf", "loggers")

    def listed(self) -> list[tuple[str, str, Key]]:
        with self._path.open("rb") as stream, self._library.MDF(stream) as file:
            return [
                (
                    f"{group + 1}/{each.name}" if len(file.channels_db[each.name]) > 1 else each.name,
                    each.name,
                    (None, group, k),
                )
                for group, members in enumerate(file.groups)
                for k, each in enumerate(members.channels)
                if k != file.masters_db.get(group) and members.channel_group.cycles_nr
            ]

    def channels(self, keys: Sequence[Key]) -> list[Channel]:
        with self._path.open("rb") as stream, self._library.MDF(stream) as file:
            origin = Fraction(round(file.header.start_time.timestamp() * 10**6), 10**6)
            signals = file.select(list(keys), ignore_value2text_conversions=True, validate=True)
            return [
                Channel("", each.unit, each.samples, np.array(each.timestamps, float), origin)
                for each in signals
            ]


class ULog:
    """A channel is called `topic.field`, and `topic_1.field` in the second instance of a topic."""

    def __init__(self, path: Path) -> None:
        self._path, self._library = path, import_extra("pyulog", "loggers")

    def listed(self) -> list[tuple[str, str, Key]]:
        return [
            (
                f"{topic.name}{f'_{topic.multi_id}' * bool(topic.multi_id)}.{field}",
                field,
                (topic.name, topic.multi_id, field),
            )
            for topic in self._library.ULog(str(self._path)).data_list
            for field in topic.data
            if field != "timestamp"
        ]

    def channels(self, keys: Sequence[Key]) -> list[Channel]:
        log = self._library.ULog(str(self._path), list({name for name, _, _ in keys}))
        topics = ((log.get_dataset(name, instance).data, field) for name, instance, field in keys)
        return [Channel("", "", data[field], data["timestamp"] / 1e6, Fraction(0)) for data, field in topics]


_SIGNATURES: dict[bytes, type[Format]] = {
    rb"(RIFF|RIFX|RF64)....WAVE": Wav,
    rb"TDSm": Tdms,
    rb"(MDF     |UnFinMF )\d\.": Mdf,
    rb"ULog\x01\x12\x35": ULog,
}


def format_of(start: bytes) -> type[Format] | None:
    """Returns the one whose files begin with those bytes."""
    return next((kind for mark, kind in _SIGNATURES.items() if re.match(mark, start, re.DOTALL)), None)


def ask(kind: type[Format], path: Path, method: str, *arguments: Any) -> Any:
    try:
        return getattr(kind(path), method)(*arguments)
    except (ImportError, MemoryError):
        raise
    except Exception as error:  # each library has its own errors for a cut or foreign file
        name = kind.__name__.upper()
        raise ValueError(f"{path} is not a readable {name} file ({error}). Save or copy it again.") from error
