"""The decoders of evt2.py and evt3.py as compiled loops. Those modules describe the words.

`state` holds a decoder's integers, and is updated. Unsigned indices spare numba a test of the sign.
"""

from typing import Any

import numpy as np
from numpy import int64, uint8, uint16, uint64
from numpy.typing import NDArray

from esl_jax._compiled import loop

HIGH, SKIPPED, LOW, ROW, BASE_X, BASE_ON = range(6)  # the places in `state`
Decoded = tuple[NDArray[Any], ...]  # the fields of Events, then those of Triggers

_STAGED_WORDS = 512  # their events stay in the first cache
# A processor cannot predict the types of EVT3's words. So the three common ones take no branch:
# each replaces its own 16 bits of one number, by this table, and an event's word then keeps that number.
_ROW_SHIFT, _LOW_SHIFT = 16, 32
_PLACE, _OTHERS = range(2)  # the table's rows
_TABLE = np.zeros((2, 16), uint64)
_TABLE[_PLACE, [0, 2, 6]] = 1 << _ROW_SHIFT, 1, 1 << _LOW_SHIFT
_TABLE[_OTHERS] = ~(_TABLE[_PLACE] * uint64(0xFFFF))
_LOWEST_BIT = np.array([(mask & -mask).bit_length() - 1 for mask in range(1 << 12)]).astype(uint8)


@loop("u2[] i8[!] i8")
def evt3(words: NDArray[np.uint16], state: NDArray[np.int64], wrap_fall: int) -> Decoded:
    most = pulses = 0
    for start in range(0, len(words), _STAGED_WORDS):
        run, events, triggers = words[start : start + _STAGED_WORDS], uint16(0), uint16(0)
        for i in range(len(run)):  # in 16 bits, for the widest vectors
            events = uint16(events + (run[i] >> 12 == 2) + 12 * (run[i] >> 13 == 2))
            triggers = uint16(triggers + (run[i] >> 12 == 10))
        most, pulses = most + int(events), pulses + int(triggers)
    t_us, x, y = np.empty(most, int64), np.empty(most, uint16), np.empty(most, uint16)
    on = np.empty(most, np.bool_)
    edge_us, rising, channel = np.empty(pulses, int64), np.empty(pulses, np.bool_), np.empty(pulses, uint8)
    staged = np.empty(12 * _STAGED_WORDS + 1, uint64)

    table = _TABLE.copy()  # a constant's address would be loaded anew for every word
    high, base_x, base_on = state[HIGH], state[BASE_X], state[BASE_ON]
    packed = uint64(state[LOW] << _LOW_SHIFT | state[ROW] << _ROW_SHIFT)
    at, count, edges, one = uint64(0), uint64(0), 0, uint64(1)
    while at < len(words):
        end, held, next_high = min(at + uint64(_STAGED_WORDS), uint64(len(words))), uint64(0), high
        rowless = packed >> uint64(_ROW_SHIFT + 12) & one
        while at < end:
            word = uint64(words[at])
            kind, at = int64(word >> uint64(12)), at + one
            if table[_PLACE, kind]:
                packed = packed & table[_OTHERS, kind] | word * table[_PLACE, kind]
                staged[held] = packed
                held += uint64(kind == 2)
            elif kind == 3:
                base_x, base_on = int64(word) & 0x7FF, int64(word) >> 11 & 1
            elif kind == 4 or kind == 5:
                mask = int64(word) & (0xFFF if kind == 4 else 0xFF) if base_x >= 0 else 0
                while mask:  # x may outgrow its 11 bits, so the rest of it goes to the top
                    column = min(base_x + _LOWEST_BIT[uint64(mask)], 0xFFFF)
                    address = uint64(column >> 11 << 48 | base_on << 11 | column & 0x7FF)
                    staged[held] = packed & table[_OTHERS, 2] | address
                    held, mask = held + one, mask & (mask - 1)
                base_x += 12 if kind == 4 else 8
            elif kind == 8:
                reading = int64(word) & 0xFFF
                next_high = ((high >> 12) + ((high & 0xFFF) - reading >= wrap_fall)) << 12 | reading
                if next_high != high:
                    break
            elif kind == 1:
                packed, rowless = packed & table[_OTHERS, 0] | word * table[_PLACE, 0], one
            elif kind == 10:
                edge_us[edges] = high << 12 | int64(packed) >> _LOW_SHIFT & 0xFFF
                rising[edges], channel[edges] = word & one, int64(word) >> 8 & 0xF
                edges += 1
            else:
                state[SKIPPED] += 1
        if rowless:
            kept = uint64(0)
            for j in range(held):
                staged[kept] = staged[j]
                kept += one - (staged[j] >> uint64(_ROW_SHIFT + 12) & one)
            held = kept
        for j in range(held):
            event, to = int64(staged[j]), count + uint64(j)
            t_us[to] = high << 12 | event >> _LOW_SHIFT & 0xFFF
            x[to] = event & 0x7FF | event >> 48 << 11
            y[to] = event >> _ROW_SHIFT & 0x7FF
            on[to] = event >> 11 & 1
        count += held
        if next_high != high:
            high, packed = next_high, packed & table[_OTHERS, 6]

    state[HIGH], state[BASE_X], state[BASE_ON] = high, base_x, base_on
    state[LOW], state[ROW] = int64(packed) >> _LOW_SHIFT & 0xFFF, int64(packed) >> _ROW_SHIFT & 0xFFFF
    return t_us[:count], x[:count], y[:count], on[:count], edge_us, rising, channel


@loop("u4[] i8[!] i8")
def evt2(words: NDArray[np.uint32], state: NDArray[np.int64], wrap_fall: int) -> Decoded:
    events = pulses = 0
    for i in range(len(words)):
        events += words[i] >> 28 < 2
        pulses += words[i] >> 28 == 10
    t_us, x, y = np.empty(events, int64), np.empty(events, uint16), np.empty(events, uint16)
    on = np.empty(events, np.bool_)
    edge_us, rising, channel = np.empty(pulses, int64), np.empty(pulses, np.bool_), np.empty(pulses, uint8)
    high, count, edges = state[HIGH], uint64(0), 0
    for i in range(len(words)):
        word = int64(words[i])
        kind = word >> 28
        if kind < 2:
            t_us[count] = high << 6 | word >> 22 & 0x3F
            x[count], y[count], on[count] = word >> 11 & 0x7FF, word & 0x7FF, kind
            count += uint64(1)
        elif kind == 8:
            reading = word & 0x0FFF_FFFF
            high = ((high >> 28) + ((high & 0x0FFF_FFFF) - reading >= wrap_fall)) << 28 | reading
        elif kind == 10:
            edge_us[edges] = high << 6 | word >> 22 & 0x3F
            rising[edges], channel[edges] = word & 1, word >> 8 & 0x1F
            edges += 1
        else:
            state[SKIPPED] += 1
    state[HIGH] = high
    return t_us, x, y, on, edge_us, rising, channel
