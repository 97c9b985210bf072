"""Compiled loops for sync's passes over every event. Each one's NumPy twin says what it does.

Indices are unsigned, which spares numba a test of the sign. Pixels have been checked against the sensor.
"""

from typing import Any

import numpy as np
from numpy import float32, int32, uint8, uint32, uint64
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


@loop("i8[]")
def extremes(t_us: Array) -> tuple[int, int]:
    least = most = t_us[0]
    for i in range(len(t_us)):
        least, most = min(least, t_us[i]), max(most, t_us[i])
    return least, most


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


@loop("f4[] i4[] f4 f4 f4[!]")
def firsts_between(t_us: Array, pixel: Array, from_us: float, until_us: float, earliest: Array) -> Any:
    counts = np.empty(-(-len(t_us) // _RUN), np.intp)
    for run in range(len(counts)):
        run_us, inside = t_us[run * _RUN : (run + 1) * _RUN], int32(0)
        for i in range(len(run_us)):
            inside = int32(inside + ((run_us[i] >= from_us) & (run_us[i] < until_us)))
        counts[run] = inside
    found_us, found, count = np.empty(counts.sum(), float32), np.empty(counts.sum(), int32), uint64(0)
    for run in range(len(counts)):
        run_us, pixels = t_us[run * _RUN : (run + 1) * _RUN], pixel[run * _RUN : (run + 1) * _RUN]
        for i in range(len(run_us) if counts[run] else 0):
            if (run_us[i] >= from_us) & (run_us[i] < until_us):
                at = uint32(pixels[i])
                found_us[count], found[count], earliest[at] = (
                    run_us[i],
                    pixels[i],
                    min(earliest[at], run_us[i]),
                )
                count += uint64(1)
    first_us, first, firsts = np.empty_like(found_us), np.empty_like(found), uint64(0)
    for i in range(len(found)):
        first_us[firsts], first[firsts] = found_us[i], found[i]
        firsts += uint64(earliest[uint32(found[i])] == found_us[i])
    for i in range(firsts):
        earliest[uint32(first[i])] = np.inf
    return first_us[:firsts], first[:firsts]


@loop("f4[] i4[] b1[] f4 f4")
def select_phases(t_us: Array, pixel: Array, kept: Array, start_us: float, per_us: float) -> Any:
    phase, kept_pixel, count = np.empty(len(t_us), float32), np.empty(len(t_us), int32), uint64(0)
    for start in range(0, len(t_us), _RUN):
        end = start + _RUN
        run_us, run, wanted, done = t_us[start:end], pixel[start:end], kept[start:end], uint64(0)
        to_phase, to_pixel, whole = phase[count:], kept_pixel[count:], uint8(1)
        for i in range(len(wanted)):
            whole = uint8(whole & wanted[i])
        if whole:
            for i in range(len(run)):
                to_phase[i], to_pixel[i] = (run_us[i] - start_us) * per_us, run[i]
            done = uint64(len(run))
        else:
            for i in range(len(run)):
                to_phase[done], to_pixel[done] = (run_us[i] - start_us) * per_us, run[i]
                done += uint64(wanted[i])
        count += done
    return phase[:count], kept_pixel[:count]


@loop("f4[] i4[] f4 f4 i4[] b1[!] b1[!]")
def distrust_burst(
    t_us: Array, pixel: Array, timed_us: float, rim_us: float, offsets: Array, marks: Array, kept: Array
) -> None:
    end = 0
    for start in range(0, len(t_us), _RUN):
        run_us, early = t_us[start : start + _RUN], False
        for i in range(len(run_us)):
            early |= run_us[i] < rim_us
        end = start + len(run_us) if early else end
    for i in range(end):
        if t_us[i] < timed_us:
            for j in range(len(offsets)):
                marks[uint32(min(max(pixel[i] + offsets[j], 0), len(marks) - 1))] = True
    for i in range(end):
        if t_us[i] < rim_us:
            kept[i] = not marks[uint32(pixel[i])]
    marks[:] = False


@loop("i4[] f4[] i8 i8 i8 i8")
def count_by_row(pixel: Array, phase: Array, stride: int, width: int, height: int, bins: int) -> Array:
    counts = np.zeros((height, bins), np.intp)
    for i in range(0, len(pixel), stride):
        place = min(max(phase[i] * float32(bins), float32(0)), float32(bins - 1))
        counts[uint32(pixel[i]) // uint32(width), uint32(place)] += 1
    return counts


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
