"""End the interpreter safely after requests through a library in Rust, such as obstore.

Such a library answers from a thread of its own, which wakes an event loop and gives up the GIL as
it does so. If Python has ended before that thread gets the GIL back, the process aborts, and a
batch that did all its work counts as failed.
"""

import atexit
import sys
import threading
import time
import traceback

LONGEST_WAIT_SECONDS = 5
POLL_SECONDS = 0.001


def is_exiting() -> bool:
    """Whether the program has ended, and only its exit handlers are left to run."""
    return not threading.main_thread().is_alive()


@atexit.register
def wait_for_answering_threads() -> None:
    """Wait until each thread that has woken an event loop has returned from doing so."""
    deadline = time.monotonic() + LONGEST_WAIT_SECONDS
    while _is_any_thread_waking_a_loop() and time.monotonic() < deadline:
        time.sleep(POLL_SECONDS)


def _is_any_thread_waking_a_loop() -> bool:
    return any(
        frame.f_code.co_name == "call_soon_threadsafe"
        for innermost in sys._current_frames().values()
        for frame, _ in traceback.walk_stack(innermost)
    )
