"""ECF, the codec of Metavision's HDF5 files. All numbers are little-endian. A chunk holds, in this order:

4 bytes    the count of events above two flags: 2 for a packed y, 1 for a packed x
8 bytes    the first time
times      bytes of a step (7-4) and the count of events at the new time (3-0). A count of 15 is followed by
           the true one in two bytes. Bytes with a step of 15 hold one long step instead, low bits first
y, x, p    if y is packed: 24 bits an event, in fours. Otherwise:
y          words of a row (15-5) and a count (4-0). A count of 31 is followed by the true one
x, p       if x is packed: 12 bits an event, in fours. Otherwise:
x          words of a column (15-5) and a mask of the five after it, the nearest in bit 4
p          bytes of a polarity (7) and a count (6-0). A count of 127 is followed by the true one in two bytes
"""

import numpy as np

FILTER = 0x8ECF  # its number in HDF5
EVENT = np.dtype({"names": list("xypt"), "formats": ["<u2", "<u2", "<i2", "<i8"], "offsets": [0, 2, 4, 8]})
_MOST_EVENTS = 0xFFFF


def decode_chunk(chunk: bytes) -> np.ndarray:
    """An array of EVENT. Raises ValueError for a damaged chunk."""
    data = np.frombuffer(chunk, np.uint8)
    count, flags = divmod(int.from_bytes(chunk[:4], "little"), 4)
    if count > _MOST_EVENTS or len(data) < 12:
        raise ValueError("an ECF chunk has a wrong length")
    events = np.zeros(count, EVENT)
    if not count:
        return events
    events["t"], rest = _times(data[12:], count)
    events["t"] += data[4:12].view("<i8")
    if flags & 2:
        packed = _in_fours(rest, count, np.dtype("<u4"))
        events["y"] = packed >> 12 & 0x7FF
    else:
        events["y"], rest = _runs(rest, count, np.dtype("<u2"), 5)
        if not flags & 1:
            events["x"], rest = _masked_columns(rest, count)
            events["p"] = _runs(rest, count, np.dtype("u1"), 7)[0]
            return events
        packed = _in_fours(rest, count, np.dtype("<u2"))
    events["x"], events["p"] = packed >> 1 & 0x7FF, packed & 1
    return events


def _times(data: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    is_jump = data >> 4 == 15
    at, lengths, end = _counted(data, np.where(is_jump, 0, data & 15), 15, count)
    jumps, order = is_jump[at], np.arange(len(at))
    place = order - np.maximum.accumulate(np.where(jumps, -1, order)) - 1
    if place.max() > 14:
        raise ValueError("an ECF chunk has a time out of range")
    steps = np.where(jumps, (data[at] & 15).astype(np.int64) << 4 * place.clip(0), data[at] >> 4)
    return np.repeat(np.cumsum(steps), lengths), data[end:]


def _runs(data: np.ndarray, count: int, word: np.dtype, count_bits: int) -> tuple[np.ndarray, np.ndarray]:
    words, escape = _words(data, word), (1 << count_bits) - 1
    at, lengths, end = _counted(words, words & escape, escape, count)
    return np.repeat(words[at] >> count_bits, lengths), data[end * word.itemsize :]


def _counted(
    words: np.ndarray, counts: np.ndarray, escape: int, total: int
) -> tuple[np.ndarray, np.ndarray, int]:
    """The places and lengths of the runs that make up `total` events, and the place after the last."""
    extra = 2 // words.itemsize
    # The words of a long count can look like an escape themselves, so escapes are taken in turn.
    long, free = [], 0
    for at in np.flatnonzero(counts[: max(len(words) - extra, 0)] == escape).tolist():
        if at >= free:
            long.append(at)
            free = at + 1 + extra
    following = np.array(long, np.intp)[:, None] + 1 + np.arange(extra)
    lengths, is_run = counts.astype(np.int64), np.ones(len(words), bool)
    lengths[long] = words[following].view("<u2")[:, 0]
    lengths[following], is_run[following] = 0, False
    reached = np.cumsum(lengths)
    last = int(reached.searchsorted(total))
    if last == len(words) or reached[last] != total:
        raise ValueError("the runs of an ECF chunk do not add up")
    runs = np.flatnonzero(is_run[: last + 1])
    return runs, lengths[runs], last + 1 + extra * int(counts[last] == escape)


def _masked_columns(data: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    words = _words(data, np.dtype("<u2"))[:count]
    word, offset = np.nonzero((words[:, None] | 32) & (32 >> np.arange(6)))
    if len(word) < count:
        raise ValueError("an ECF chunk is cut short")
    return (words[word[:count]] >> 5) + offset[:count], data[2 * (word[count - 1] + 1) :]


def _in_fours(data: np.ndarray, count: int, word: np.dtype) -> np.ndarray:
    """Three words hold four values, each of three quarters of a word. A value's low part comes first."""
    groups, quarter = -(-count // 4), 2 * word.itemsize
    if len(words := _words(data, word)[: 3 * groups]) < 3 * groups:
        raise ValueError("an ECF chunk is cut short")
    a, b, c = words.reshape(-1, 3).T
    one, two, three = ((1 << quarter * n) - 1 for n in (1, 2, 3))
    second, third = a & one | b >> 2 * quarter << quarter, b & two | c >> 3 * quarter << 2 * quarter
    return np.column_stack([a >> quarter, second, third, c & three]).ravel()[:count]


def _words(data: np.ndarray, word: np.dtype) -> np.ndarray:
    return data[: len(data) - len(data) % word.itemsize].view(word)
