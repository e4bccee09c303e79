"""The public recordings, each split into what trains and what tests."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import scipy.io

import kbrtorch as kbr


@dataclass(frozen=True)
class Rig:
    title: str
    order: int
    training: list[kbr.Trajectories]
    tests: list[kbr.Trajectories]
    unit: float | None  # of the RMSE, in those of the file. With None it is relative to the test's spread
    start: int = 50  # test samples that may set the start, and are not scored
    pools_tests: bool = False  # whether only the root mean square of their errors counts

    def error(self, predicted: np.ndarray, test: kbr.Trajectories) -> float:
        y = test.y.numpy()[self.start :]
        rmse = np.sqrt(np.mean((np.asarray(predicted)[self.start :] - y) ** 2, 0))
        return float(np.mean(rmse / (y.std(0) if self.unit is None else self.unit)))

    def errors_of(self, model: kbr.ReducedODE) -> list[float]:
        errors = [
            self.error(model.simulate(test.t, test.u, y_start=test.y[: self.start]).y, test)
            for test in self.tests
        ]
        return [float(np.sqrt(np.mean(np.square(errors))))] if self.pools_tests else errors


def listed(errors: Iterable[float]) -> str:
    return " / ".join(f"{each:.3g}" if each < 1e5 else "diverges" for each in errors)


def tanks(folder: Path) -> Rig:
    training, test = (
        kbr.read_trajectories(folder / "dataBenchmark.csv", inputs=f"u{part}", outputs=f"y{part}", step=4)
        for part in ("Est", "Val")
    )
    return Rig("Cascaded tanks, V", 2, [training], [test], 1)


def silverbox(folder: Path) -> Rig:
    record = kbr.read_trajectories(folder / "SNLS80mV.mat", inputs="V1", outputs="V2", step=1 / 610.35)
    cut = 40650 + 3 * (127400 - 40650) // 4
    tests = [record.between(cut, 127400), record.between(100, 40575)]
    return Rig("Silverbox multisine / arrow, mV", 2, [record.between(40650, cut)], tests, 1e-3)


def wiener_hammerstein(folder: Path) -> Rig:
    record = kbr.read_trajectories(folder / "WienerHammerBenchmark.csv", inputs=0, outputs=1, step=1 / 51200)
    return Rig(
        "Wiener-Hammerstein, mV", 6, [record.between(5200, 105200)], [record.between(105200, 184000)], 1e-3
    )


def emps(folder: Path) -> Rig:
    training, test = (
        kbr.read_trajectories(folder / name, inputs="vir", outputs="qm", step=1e-3)
        for name in ("DATA_EMPS.mat", "DATA_EMPS_PULSES.mat")
    )
    return Rig("EMPS, mm", 2, [training], [test], 1e-3, start=20)


def battery(folder: Path) -> Rig:
    def by_seconds(cycle: str) -> kbr.Trajectories:
        log = scipy.io.loadmat(folder / "battery" / f"25degC_{cycle}.mat", simplify_cells=True)["meas"]
        seconds, places, counts = np.unique(log["Time"].astype(int), return_inverse=True, return_counts=True)
        return kbr.Trajectories(
            seconds, *(np.bincount(places, log[name]) / counts for name in ("Current", "Voltage"))
        )

    training, tests = ([*map(by_seconds, pair)] for pair in (("Cycle_1", "Cycle_2"), ("US06", "HWFTa")))
    return Rig("Battery US06 / HWFTa, mV", 3, training, tests, 1e-3)


def winding(folder: Path) -> Rig:
    record = kbr.read_trajectories(folder / "winding.dat", inputs=[0, 1, 2, 3, 4], outputs=[5, 6], step=0.1)
    return _in_thirds("Winding", 4, record)


def steam(folder: Path) -> Rig:
    record = kbr.read_trajectories(folder / "steamgen.dat", inputs=[1, 2, 3, 4], outputs=[5, 6, 7, 8], step=3)
    return _in_thirds("Steam generator", 8, record)


def house(folder: Path) -> Rig:
    record = kbr.read_trajectories(
        folder / "armadillo.csv", inputs=["To", "Qh", "I_sol"], outputs="xi", step=1800
    )
    return Rig("House", 2, [record.between(0, 120)], [record.between(120, None)], None, start=15)


def actuator(folder: Path) -> Rig:
    record = kbr.read_trajectories(folder / "actuator.mat", inputs="u", outputs="p", step=1)
    return Rig("Actuator", 4, [record.between(0, 512)], [record.between(512, None)], None)


def river(folder: Path) -> Rig:
    record = kbr.read_trajectories(
        folder / "river.txt", inputs=["PRCP", "TAIR", "PET"], outputs="OBS_RUN", step=1
    )
    return Rig("River", 4, [record.between(0, 5478)], [record.between(5478, 9131)], None)


def dryer(folder: Path) -> Rig:
    record = kbr.read_trajectories(folder / "dryer.dat", inputs=0, outputs=1, step=0.08)
    return Rig("Dryer", 3, [record.between(0, 500)], [record.between(500, None)], None)


def pendulum(folder: Path) -> Rig:
    """It is unstable, so each test is only 0.2 s long after its start."""
    training, runs = _packed(folder / "pendulum.npz", 0.002)
    tests = [run.between(first, first + 150) for run in runs for first in range(2000, 7000, 500)]
    return Rig("Upright pendulum, rad", 4, training, tests, 1, pools_tests=True)


def aircraft(folder: Path) -> Rig:
    return Rig("F-16 at levels 4 / 6", 20, *_packed(folder / "f16.npz", 1 / 400), None)


def drives(folder: Path) -> Rig:
    path = folder / "drives.csv"
    records = [kbr.read_trajectories(path, inputs=f"u1{k}", outputs=f"z1{k}", step=0.02) for k in (1, 2)]
    records = [kbr.Trajectories(each.t, each.u, each.y) for each in records]
    training, tests = ([each.between(*part) for each in records] for part in ((0, 400), (400, None)))
    return Rig("Coupled drives, V", 3, training, tests, 1, start=10)


def soft_robot(folder: Path) -> Rig:
    """The last two tests combine the inputs as no training run does."""
    file = scipy.io.loadmat(folder / "softrobot.mat", simplify_cells=True)
    training, tests = (
        [kbr.Trajectories(0.083 * np.arange(len(run["u"])), run["u"], run["y"]) for run in runs]
        for runs in (file["train"][:8], file["val"])
    )
    return Rig("Soft robot", 4, training, tests, 1, start=20)


def heaters(folder: Path) -> Rig:
    record = kbr.read_trajectories(folder / "tclab.txt", inputs=[1, 2], outputs=[3, 4], step=1)
    return replace(_in_thirds("TCLab", 4, record), start=20)


def eastman(folder: Path) -> Rig:
    record = kbr.read_trajectories(
        folder / "eastman.csv", inputs=[*range(1, 13)], outputs=[*range(13, 17)], step=360
    )
    return Rig("Tennessee Eastman", 8, [record.between(0, 1000)], [record.between(1000, None)], None)


def _packed(path: Path, step: float) -> tuple[list[kbr.Trajectories], list[kbr.Trajectories]]:
    """Returns the training runs and the test runs."""
    with np.load(path) as file:
        training, tests = (
            [
                kbr.Trajectories(step * np.arange(len(u)), u, y)
                for u, y in zip(file[f"{part}_u"], file[f"{part}_y"], strict=True)
            ]
            for part in ("train", "test")
        )
    return training, tests


def _in_thirds(title: str, order: int, record: kbr.Trajectories) -> Rig:
    cut = 2 * len(record.t) // 3
    return Rig(title, order, [record.between(0, cut)], [record.between(cut, None)], None)


RIGS: dict[str, Callable[[Path], Rig]] = {
    load.__name__: load
    for load in (
        aircraft,
        wiener_hammerstein,
        soft_robot,
        pendulum,
        steam,
        emps,
        battery,
        silverbox,
        river,
        eastman,
        winding,
        drives,
        heaters,
        tanks,
        actuator,
        dryer,
        house,
    )
}
