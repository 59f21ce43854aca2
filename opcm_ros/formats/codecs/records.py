"""Encodings of one record an event, with 32 bits of microseconds: Prophesee's DAT and jAER's."""

from __future__ import annotations

import numpy as np
from jaxtyping import Int16, Int64, Integer

from opcm_ros.core.types import Events

_PERIOD_US = 2**32
JAER_RECORD = np.dtype([("address", ">u4"), ("t_us", ">i4")])
_NOT_AN_EVENT = 1 << 31 | 1 << 10
_IMU_SAMPLE = 1 << 31 | 1 << 11 | 1 << 10
_IMU_CHANNELS = 7


class _WrappingClock:
    def __init__(self) -> None:
        self._latest_us: int | None = None

    def unwrap(self, wrapped_us: Integer[np.ndarray, " n"]) -> Int64[np.ndarray, " n"]:
        """In nanoseconds. Each time is taken to be the nearest to the one before it."""
        t_us = wrapped_us.astype(np.int64)
        if not len(t_us):
            return t_us
        if np.ptp(t_us) > _PERIOD_US // 2:
            t_us[1:] -= np.rint(np.diff(t_us) / _PERIOD_US).astype(np.int64).cumsum() * _PERIOD_US
        if self._latest_us is not None:
            t_us += round((self._latest_us - int(t_us[0])) / _PERIOD_US) * _PERIOD_US
        self._latest_us = int(t_us[-1])
        t_us *= 1000
        return t_us


class DatDecoder(_WrappingClock):
    word = np.dtype([("t_us", "<u4"), ("address", "<u4")])

    def __init__(self, first_version: bool) -> None:
        super().__init__()
        self._bits = (9, 8) if first_version else (14, 14)

    def decode(self, words: np.ndarray) -> Events:
        address, (x_bits, y_bits) = words["address"].copy(), self._bits
        x = address.astype(np.uint16) & (1 << x_bits) - 1
        y = (address >> x_bits).astype(np.uint16) & (1 << y_bits) - 1
        return Events(self.unwrap(words["t_us"]), x, y, address & 1 << x_bits + y_bits != 0)


class Dvs128Decoder(_WrappingClock):
    """jAER counts from the lower right; these events are upright."""

    word = JAER_RECORD

    def decode(self, words: np.ndarray) -> Events:
        address = words["address"].astype(np.uint16)
        kept = np.flatnonzero(address < 0x8000)
        address = ~address[kept]
        t_ns = self.unwrap(words["t_us"][kept])
        return Events(t_ns, address >> 1 & 0x7F, address >> 8 & 0x7F, address & 1 != 0)


class DavisDecoder(_WrappingClock):
    """jAER counts from the lower right; given the sensor's size, these events are upright."""

    word = JAER_RECORD

    def __init__(self, size: tuple[int, int] | None) -> None:
        super().__init__()
        self._size = size

    def decode(self, words: np.ndarray) -> Events:
        address = words["address"].astype(np.uint32)
        kept = np.flatnonzero(address & _NOT_AN_EVENT == 0)
        address = address[kept]
        x, y = (address >> 12).astype(np.uint16) & 0x3FF, (address >> 22).astype(np.uint16)
        if self._size:
            x, y = self._size[0] - 1 - x, self._size[1] - 1 - y
        return Events(self.unwrap(words["t_us"][kept]), x, y, address & 1 << 11 != 0)


class DavisImuDecoder(_WrappingClock):
    """The IMU's samples among a DAVIS's records, each spread over seven of them."""

    def __init__(self) -> None:
        super().__init__()
        self._begun = np.empty(0, JAER_RECORD)

    def decode(self, words: np.ndarray) -> tuple[Int64[np.ndarray, " n"], Int16[np.ndarray, "n 7"]]:
        """Times, and counts of acceleration, temperature and rate of turn."""
        own = words[words["address"] & _IMU_SAMPLE == _IMU_SAMPLE]
        own = np.concatenate([self._begun, own], dtype=JAER_RECORD)
        self._begun, address = own[1 - _IMU_CHANNELS :], own["address"]
        starts = np.flatnonzero(address[: 1 - _IMU_CHANNELS] >> 28 == 8)
        samples = address[starts[:, None] + np.arange(_IMU_CHANNELS)]
        whole = (samples >> 28 & 7 == np.arange(_IMU_CHANNELS)).all(axis=1)
        return self.unwrap(own["t_us"][starts[whole]]), (samples[whole] >> 12).astype(np.int16)
