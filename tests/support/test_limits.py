"""Files and limits, as other machines have them."""

import os
import stat
import subprocess
import sys

import pytest

from kbrtorch.support.files import write_atomically


def test_writing_keeps_links_permissions_and_pipes(tmp_path):
    file, link, pipe = (tmp_path / name for name in ("file", "link", "pipe"))
    file.touch(0o600)
    link.symlink_to(file)
    write_atomically(link, "new")
    assert (link.is_symlink(), file.read_text(), stat.S_IMODE(file.stat().st_mode)) == (True, "new", 0o600)
    os.mkfifo(pipe)
    with pytest.raises(OSError, match="nothing reads from it"):
        write_atomically(pipe, "lost")
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    write_atomically(pipe, "sent")
    assert (os.read(reader, 9), pipe.is_fifo()) == (b"sent", True)
    os.close(reader)


def test_a_limit_on_the_process_is_named_before_any_work():
    code = """
import resource, psutil, numpy, kbrtorch as kbr
system = kbr.systems.catalogue.ladder(3000)
resource.setrlimit(resource.RLIMIT_AS, 2 * [psutil.Process().memory_info().vms + 700_000_000])
system.simulate(numpy.linspace(0, 10, 501), numpy.zeros((100, 501, 1)))
"""
    assert (
        "(ulimit -v). Pass states=False"
        in subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False).stderr
    )
