"""An exported controller in float, on an emulated Cortex-M4."""

import shutil
import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np

import kbrtorch as kbr

_PROCESSOR = "-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16"
_OPTIMISATION = "-O2", "-fno-math-errno", "-ffunction-sections", "-fdata-sections", "-Wl,--gc-sections"
_ARGUMENTS = "0x21000000"  # in memory that the firmware has no other use for
_INSTRUCTIONS_PER_TICK = 40  # an instruction takes 1 ns with -icount 0, and the board's clock has 25 MHz


class Replay(NamedTuple):
    u: np.ndarray  # (steps, m)
    status: np.ndarray  # (steps,)
    instructions: np.ndarray  # (steps,)
    flash: int  # bytes, with libm
    ram: int  # bytes, with the stack


def replay(mpc: kbr.MPC, y: np.ndarray, references: np.ndarray) -> Replay:
    """Steps the controller through those rows, (steps, p) each. It may have no measured inputs."""
    if not all(map(shutil.which, ("arm-none-eabi-gcc", "qemu-system-arm"))):
        raise RuntimeError("On Debian: apt install gcc-arm-none-eabi libnewlib-arm-none-eabi qemu-system-arm")
    with TemporaryDirectory() as folder:

        def call(*command: str | Path) -> str:
            done = subprocess.run(
                command, cwd=folder, capture_output=True, text=True, timeout=600, check=False
            )
            if done.returncode:
                raise RuntimeError(f"{command[0]} failed: {done.stderr}")
            return done.stdout

        kbr.export.to_c(mpc, folder, name="plant", precision="float")
        np.hstack([y, references]).astype("<f4").tofile(Path(folder, "arguments"))
        firmware, layout = (Path(__file__).resolve().with_suffix(each) for each in (".c", ".ld"))
        macros = "-I.", f"-DSTEPS={len(y)}", f"-DARGUMENTS={_ARGUMENTS}"
        linking = "--specs=nano.specs", "-nostartfiles", "-T", layout, "-lm", "-o", "firmware"
        call("arm-none-eabi-gcc", *_PROCESSOR, *_OPTIMISATION, *macros, firmware, "plant.c", *linking)
        code, data, variables = map(int, call("arm-none-eabi-size", "firmware").splitlines()[1].split()[:3])
        board = "-machine", "mps2-an386", "-icount", "0", "-no-reboot", "-display", "none", "-nic", "none"
        files = "-device", f"loader,file=arguments,addr={_ARGUMENTS}", "-serial", "file:sent"
        call("qemu-system-arm", *board, *files, "-kernel", "firmware")
        sent = np.fromfile(Path(folder, "sent"), "<f4").reshape(len(y), mpc.model.n_inputs + 3)
    status, ticks, stack = sent[:, -3:].T.astype(int)
    return Replay(
        sent[:, :-3], status, _INSTRUCTIONS_PER_TICK * ticks, code + data, data + variables + stack[-1]
    )
