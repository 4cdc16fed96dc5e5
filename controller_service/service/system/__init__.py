"""All that differs between operating systems. No other part of the package names a call that some system lacks.

    host.py        what this system offers, and its clocks
    disk.py        flushing, reserving, and files that another program has open
    locks.py       one owner for a folder or a path
    mapping.py     a file in memory
    sockets.py     waiting on several, and ipc paths
    processes.py   starting, stopping and quoting
    realtime.py    CPUs, priority and locked memory; Linux only
    yielding.py    background work that gives way to replies; Linux only
    linux.py       what the compiled threads and shared memory are built on

Every module can be imported anywhere. A path is chosen by what is there to call, and the last resort needs only what
Python has on every system. `tests/portable` holds the rest of the package to that.
"""
