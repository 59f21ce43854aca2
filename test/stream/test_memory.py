import platform
import subprocess
import sys

import pytest

FAULTS = """
import resource, numpy as np
from opcm_ros.stream.memory import keep_freed_memory, reserve
keep_freed_memory()
reserve(32 << 20)
before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
for _ in range(5):
    images = [np.ones(1 << 20, np.uint8) for _ in range(20)]
    images.clear()
print(resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before)
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="mallopt is glibc's")
def test_arrays_find_their_pages_ready():
    """Each round would otherwise wait for 5000 fresh pages."""
    assert int(subprocess.check_output([sys.executable, "-c", FAULTS])) < 500
