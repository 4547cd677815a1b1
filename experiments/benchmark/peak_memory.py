"""Run a command, then print its wall-clock seconds and peak resident bytes as a last line.

This is a process of its own because a child's reported peak is never below the size its parent
had when it was started, and the benchmark's is large.
"""

import resource
import subprocess
import sys
import time

if __name__ == "__main__":
    began = time.perf_counter()
    status = subprocess.call(sys.argv[1:])
    seconds = time.perf_counter() - began
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
    print(f"\n{seconds} {peak * (1 if sys.platform == 'darwin' else 1024)}")
    sys.exit(status)
