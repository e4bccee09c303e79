import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from conftest import ROOT

from kbrtorch.support.devices import copy_on

META = torch.device("meta")
CAN_IMITATE = hasattr(torch.utils.backend_registration, "_setup_privateuseone_for_python_backend")


@pytest.mark.skipif(not (torch.cuda.is_available() or CAN_IMITATE), reason="this torch cannot imitate a GPU")
def test_what_must_hold_on_a_gpu():
    command = [sys.executable, "-m", "pytest", "--quiet", Path(__file__).with_name("on_a_device.py")]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout[-6000:]


def test_a_copy_takes_the_tensors_of_closures_and_modules_along():
    gain, layer, table = torch.ones(2), torch.nn.Linear(2, 2), np.ones(3)
    original = {"f": lambda x: layer(gain * x), "twice": [gain, gain], "table": table, "on": gain.device}
    copied = copy_on(original, META)
    assert copied["f"](torch.ones(2, device=META)).device == copied["on"] == META
    assert copied["twice"][0] is copied["twice"][1]
    assert copied["table"] is table
    assert original["f"](torch.ones(2)).is_cpu
