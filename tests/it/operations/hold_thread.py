"""Stops one thread of a process, as a deadlock would, until this program ends: hold_thread.py THREAD_ID"""

import ctypes
import os
import sys
import time

PTRACE_SEIZE = 0x4206
PTRACE_INTERRUPT = 0x4207
WAIT_FOR_THREADS = 0x40000000

thread = int(sys.argv[1])
libc = ctypes.CDLL(None, use_errno=True)
for request in (PTRACE_SEIZE, PTRACE_INTERRUPT):
    if libc.ptrace(ctypes.c_long(request), ctypes.c_long(thread), None, None) != 0:
        print("not held:", os.strerror(ctypes.get_errno()), flush=True)
        sys.exit(1)
os.waitpid(thread, WAIT_FOR_THREADS)
print("held", flush=True)
time.sleep(120)
