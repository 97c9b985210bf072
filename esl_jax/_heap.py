"""Keeps a large solver's working memory in the heap from one scan to the next.

XLA allocates it as one block for each call. glibc returns any block of over 32 MiB to the system, which must
then clear it again: that doubles the time of a scan.
"""

import ctypes
import os
import platform
from collections.abc import Sequence

_BYTES_A_PIXEL = 55  # measured with fusion and a crop that covers the image; steps or filters double it
_ALWAYS_RETURNED = 32 << 20
_THREAD_HEAP = 64 << 20  # no setting keeps a larger block
_M_TRIM_THRESHOLD, _M_TOP_PAD, _M_MMAP_THRESHOLD = -1, -2, -3  # malloc.h


def keep_working_memory(pixels: int, steps: int, filters: Sequence[str]) -> None:
    """It holds for the whole process, so it is done only where it pays and the user has not tuned malloc."""
    needed = pixels * _BYTES_A_PIXEL * (2 if steps > 1 or filters else 1)
    tuned = "MALLOC_MMAP_THRESHOLD_" in os.environ or "glibc.malloc" in os.environ.get("GLIBC_TUNABLES", "")
    if needed < _ALWAYS_RETURNED or tuned or platform.libc_ver()[0] != "glibc":
        return
    mallopt = ctypes.CDLL(None).mallopt
    # glibc before 2.35 refuses the first, and the others alone would do harm.
    if mallopt(_M_MMAP_THRESHOLD, _THREAD_HEAP):
        mallopt(_M_TRIM_THRESHOLD, 4 * _THREAD_HEAP)
        mallopt(_M_TOP_PAD, _THREAD_HEAP)  # or a thread's heap is deleted whenever it is empty
