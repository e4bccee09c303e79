import threading
import time

import pytest
import torch

from kbrtorch.support.threads import share_out


def test_an_error_in_a_helper_thread_is_raised():
    def work(piece):
        time.sleep(0.01)
        if threading.current_thread() is not threading.main_thread():
            raise MemoryError

    torch.set_num_threads(2)
    try:
        with pytest.raises(MemoryError):
            share_out(work, range(50))
    finally:
        torch.set_num_threads(1)
