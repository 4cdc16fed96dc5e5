"""BLAS's number of threads belongs to the whole process, so a fit that ends must not raise it under another."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from threadpoolctl import threadpool_limits

_lock, _limit, _users = threading.Lock(), ExitStack(), list[None]()


@contextmanager
def one_thread() -> Iterator[None]:
    with _lock:
        if not _users:
            _limit.enter_context(threadpool_limits(1))
        _users.append(None)
    try:
        yield
    finally:
        with _lock:
            _users.pop()
            if not _users:
                _limit.close()
