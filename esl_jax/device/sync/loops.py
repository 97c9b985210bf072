"""Compiled loops for sync's passes over every event. Each one's NumPy twin says what it does.

Indices are unsigned, which spares numba a test of the sign. Pixels have been checked against the sensor.
"""

from typing import Any

import numpy as np
from numpy import float32, int32, uint32, uint64
from numpy.typing import NDArray

from esl_jax._compiled import loop

Array = NDArray[Any]
_RUN = 256  # events that are tested at once, with vector instructions, before any is looked at alone


@loop("i8[] i8")
def jump_indices(t_us: Array, least_us: int) -> Array:
    count = 0
    for i in range(len(t_us) - 1):
        count += abs(t_us[i + 1] - t_us[i]) > least_us
    found, done = np.empty(count, np.intp), 0
    for i in range(len(t_us) - 1 if count else 0):
        if abs(t_us[i + 1] - t_us[i]) > least_us:
            found[done] = i + 1
            done += 1
    return found


@loop("i8[] i8 i8")
def run_between(t_us: Array, low_us: int, high_us: int) -> tuple[int, int]:
    latest_us = low_us
    for start in range(0, len(t_us), 8 * _RUN):
        run_us, least, most = t_us[start : start + 8 * _RUN], low_us, latest_us
        for i in range(len(run_us)):
            least, most = min(least, run_us[i]), max(most, run_us[i])
        if least < low_us or most >= high_us:
            for i in range(len(run_us)):
                if not low_us <= run_us[i] < high_us:
                    return start + i, latest_us
                latest_us = max(latest_us, run_us[i])
        latest_us = most
    return len(t_us), latest_us


@loop("i8[] u2[] u2[] b1[] i4 i8[!] i4[!]")
def copy_on_events(
    t_us: Array, x: Array, y: Array, on: Array, width: int, to_us: Array, to_pixel: Array
) -> int:
    count = uint64(0)
    for i in range(min(len(t_us), len(x), len(y), len(on))):  # polarity cannot be predicted, so no branch
        to_us[count], to_pixel[count] = t_us[i], y[i] * width + x[i]
        count += uint64(on[i])
    return int(count)


@loop("i8[] i8")
def since(t_us: Array, zero_us: int) -> Array:
    since_us = np.empty(len(t_us), float32)
    for i in range(len(t_us)):
        since_us[i] = t_us[i] - zero_us
    return since_us


@loop("f4[] i4[] f4 f4 f4 f4[!]")
def firsts_between(
    t_us: Array, pixel: Array, heard_us: float, from_us: float, until_us: float, earliest: Array
) -> Any:
    begin = end = uint64(0)
    for start in range(0, len(t_us), _RUN):
        run_us, inside = t_us[start : start + _RUN], False
        for i in range(len(run_us)):
            inside |= (run_us[i] >= heard_us) & (run_us[i] < until_us)
        if inside:
            begin, end = begin if end else uint64(start), uint64(start + len(run_us))
    t_us, pixel, unsorted = t_us[begin:end], pixel[begin:end], False
    for i in range(len(t_us) - 1):
        unsorted |= t_us[i + 1] < t_us[i]

    found_us, found, count = np.empty(len(t_us), float32), np.empty(len(t_us), int32), uint64(0)
    if unsorted:
        for i in range(len(t_us)):
            at, own_us = uint32(pixel[i]), t_us[i]
            inside, before_us = (own_us >= heard_us) & (own_us < until_us), earliest[at]
            earliest[at] = own_us if inside & (own_us < before_us) else before_us
        for i in range(len(t_us)):
            at, own_us = uint32(pixel[i]), t_us[i]
            first, found_us[count], found[count] = earliest[at] == own_us, own_us, at
            earliest[at] = float32(np.inf) if first else earliest[at]
            count += uint64(first & (own_us >= from_us))
    else:  # a bit for each pixel stays in the first cache
        fired = np.zeros(len(earliest) // 32 + 1, uint32)
        for i in range(np.searchsorted(t_us, heard_us), np.searchsorted(t_us, until_us)):
            at, own_us = uint32(pixel[uint64(i)]), t_us[uint64(i)]
            word, bit = at >> uint32(5), uint32(1) << (at & uint32(31))
            found_us[count], found[count] = own_us, at
            count += uint64((fired[word] & bit == 0) & (own_us >= from_us))
            fired[word] |= bit
    return found_us[:count], found[:count]


@loop("f4[] i4[] f4 f4 f4 i8 i8")
def count_in_bands(
    t_us: Array, band: Array, from_us: float, per_us: float, first: float, bands: int, bins: int
) -> Array:
    cell = np.empty(len(t_us), uint32)
    for i in range(len(t_us)):
        place = min(max((t_us[i] - from_us) * per_us + first, float32(0)), float32(bins - 1))
        cell[i] = band[i] * int32(bins) + int32(place)
    counts = np.zeros(bands * bins, np.intp)
    for i in range(len(cell)):
        counts[cell[i]] += 1
    return counts.reshape(bands, bins)


@loop("f4[] i4[] f4[] i4[] b1[!]")
def trusted_phases(t_us: Array, pixel: Array, limits_us: Array, offsets: Array, marks: Array) -> Any:
    from_us, timed_us, rim_us, until_us, start_us, sweep_us = limits_us
    per_us, last = float32(1) / sweep_us, len(marks) - 1
    plain, burst_end = np.empty(-(-len(t_us) // _RUN), np.bool_), 0
    for run in range(len(plain)):
        run_us, usual, early = t_us[run * _RUN : (run + 1) * _RUN], True, False
        for i in range(len(run_us)):
            usual &= (run_us[i] >= from_us) & (run_us[i] >= rim_us) & (run_us[i] < until_us)
            early |= run_us[i] < timed_us
        plain[run], burst_end = usual, run * _RUN + len(run_us) if early else burst_end
    for i in range(burst_end):
        for j in range(len(offsets) if t_us[i] < timed_us else 0):
            marks[uint32(min(max(pixel[i] + offsets[j], 0), last))] = True

    phase, kept, count = np.empty(len(t_us), float32), np.empty(len(t_us), int32), uint64(0)
    for run in range(len(plain)):
        run_us, pixels = t_us[run * _RUN : (run + 1) * _RUN], pixel[run * _RUN : (run + 1) * _RUN]
        to_phase, to_pixel, done = phase[count:], kept[count:], uint64(0)
        if plain[run]:
            for i in range(len(pixels)):
                to_phase[i], to_pixel[i] = (run_us[i] - start_us) * per_us, pixels[i]
            done = uint64(len(pixels))
        else:
            for i in range(len(pixels)):
                to_phase[done], to_pixel[done] = (run_us[i] - start_us) * per_us, pixels[i]
                untimed = (run_us[i] < rim_us) & marks[uint32(pixels[i])]
                done += uint64((run_us[i] >= from_us) & (run_us[i] < until_us) & ~untimed)
        count += done
    for i in range(burst_end):
        for j in range(len(offsets)):
            marks[uint32(min(max(pixel[i] + offsets[j], 0), last))] = False
    return phase[:count], kept[:count]


@loop("f4[] f4")
def has_gap(t_us: Array, shortest_us: float) -> bool:
    found = False
    for i in range(len(t_us) - 1):
        found |= t_us[i + 1] - t_us[i] >= shortest_us
    return found


@loop("i4[] f4[] i8 i8 i8 i8")
def count_by_row(pixel: Array, phase: Array, stride: int, width: int, height: int, bins: int) -> Array:
    counts = np.zeros((height, bins), int32)
    for i in range(0, len(pixel), stride):
        place = min(max(phase[i] * float32(bins), float32(0)), float32(bins - 1))
        counts[uint32(pixel[i]) // uint32(width), uint32(place)] += 1
    return counts


@loop("i4[] i8 i8 i8")
def pool_rows(counts: Array, bins: int, size: int, run: int) -> Array:
    height, runs = len(counts) // bins, bins - run + 1
    pooled, group = np.zeros(height + height // size * runs, int32), np.zeros(bins, int32)
    for y in range(height):
        row = counts[y * bins : (y + 1) * bins]
        pooled[y] = row.sum()
        for x in range(bins):
            group[x] += row[x]
        if y % size == size - 1:
            to = pooled[height + y // size * runs :]
            for first in range(run):
                for x in range(runs):
                    to[x] += group[uint64(x + first)]
            group[:] = 0
    return pooled


@loop("i4[] f4[] f4[!]")
def fill_time_map(pixel: Array, phase: Array, time_map: Array) -> None:
    if len(pixel) != len(phase):
        raise ValueError("pixel and phase differ in length")
    time_map[:] = np.nan
    for i in range(len(pixel)):
        at = uint32(pixel[i])
        if at >= len(time_map):  # a sweep may come from anyone
            if not -len(time_map) <= pixel[i] < 0:
                raise IndexError("a pixel lies outside the sensor")
            at = uint32(pixel[i] + len(time_map))
        time_map[at] = time_map[at] if time_map[at] < phase[i] else phase[i]
