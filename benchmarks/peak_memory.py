"""The peak memory of this process."""

import re
import resource
import sys
from pathlib import Path


def peak_gib():
    """The most that this process, or a child of it, has held in memory."""
    own, children = (
        resource.getrusage(who).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)
        for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    )
    if sys.platform == "linux":  # where ru_maxrss starts at the parent's peak
        own = int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 2**20
    return max(own, children)
