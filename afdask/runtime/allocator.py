"""Let the C library use freed memory again, in a process that afdask has to itself.

Tasks make and drop arrays of a few megabytes all the time. By default glibc returns each to the system, which must
then clear fresh pages for the next one.
"""

import ctypes
import platform

# The numbers of glibc's settings M_TRIM_THRESHOLD, M_TOP_PAD and M_MMAP_THRESHOLD, with their values in bytes.
_SETTINGS = {-1: 2**27, -2: 2**26, -3: 2**25}


def keep_freed_memory() -> None:
    """Keep up to 128 MB of freed memory for later arrays. With another C library, nothing is changed."""
    if platform.libc_ver()[0] == "glibc":
        for setting, size in _SETTINGS.items():
            ctypes.CDLL(None).mallopt(setting, size)
