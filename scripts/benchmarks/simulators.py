"""Other people's simulators: PyBaMM's batteries, and public FMUs."""

import timeit
from pathlib import Path

import numpy as np
import torch

import kbrtorch as kbr
from benchmarks.harness import TEST_RUNS, TRAINING_RUNS, Bench, percent, table, timed_reduction
from kbrtorch.errors import import_extra

# The horizon, the range of every input, the order to reduce to, and outputs other than its own.
FMUS = {
    "Drivetrain.fmu": (2, -30, 10, 3, None),
    "omg_grid.Grids.NetworkSingleInverter.fmu": (0.02, -300, 300, 6, [f"lc1.capacitor{k}.v" for k in "123"]),
    "Controller.fmu": (2, -1, 1, None, None),
    "Ball.fmu": (2, 0, 0, None, None),
    "OSOM.fmu": (100, -1e4, 1e4, None, None),
}


def battery(docs: Path, particle: bool) -> list[str]:
    from examples import battery as example

    cell, t, u, unseen = example.Cell(), example.T, example.drive_cycles(16, 0), example.drive_cycles(8, 1)
    source = single_particle(example.pybamm) if particle else kbr.systems.from_simulator(cell)
    began = timeit.default_timer()
    model = kbr.reduce(source, t, u, order=5) if particle else example.reduce(cell)
    seconds, true, reduced = (
        timeit.default_timer() - began,
        source.simulate(t, unseen).y,
        model.simulate(t, unseen).y,
    )
    # Half an hour's drive, an hour to relax, and then ten hours parked.
    parked = np.vstack([unseen[0, :360], np.zeros((11 * 720 + 1, 1))])
    voltage = model.simulate(5.0 * np.arange(len(parked)), parked).y[360 + 720 :]
    row = [
        f"{1e3 * each:.2g} mV" for each in ((reduced - true).square().mean().sqrt(), np.ptp(voltage.numpy()))
    ]
    if particle:
        return [*row, "", f"{seconds:.0f} s"]
    example.draw(unseen[0], true[0, :, 0].numpy(), reduced[0, :, 0].numpy(), docs / "battery.png")
    ours = min(timeit.repeat(lambda: model.simulate(t, unseen[0]), number=1, repeat=200))
    theirs = min(timeit.repeat(lambda: cell(t, unseen[0]), number=1, repeat=3))
    return [*row, f"{theirs / ours:,.0f} ({1e3 * ours:.2f} ms against {theirs:.2f} s)", f"{seconds:.0f} s"]


def single_particle(pybamm: object) -> kbr.System:
    """PyBaMM's single-particle model, through the equations that it hands to CasADi."""
    casadi, parameters = import_extra("casadi", "casadi"), pybamm.ParameterValues("Chen2020")
    parameters.set_initial_state(0.9)
    parameters["Current function [A]"] = "[input]"
    simulation = pybamm.Simulation(pybamm.lithium_ion.SPM(), parameter_values=parameters)
    simulation.build()
    model = simulation.built_model
    start = model.concatenated_initial_conditions.evaluate(inputs={"Current function [A]": 0}).ravel()
    x, u = casadi.MX.sym("x", len(start)), casadi.MX.sym("u")
    parts = model.concatenated_rhs, model.get_processed_variable("Voltage [V]")
    ode, voltage = (each.to_casadi(0, x, inputs={"Current function [A]": u}) for each in parts)
    return kbr.systems.from_casadi({"x": x, "u": u, "ode": ode}, voltage, x_rest=start)


def fmu(path: Path) -> list[str]:
    horizon, low, high, order, outputs = FMUS[path.name]
    source, t = (
        kbr.systems.from_fmu(path, outputs=outputs),
        torch.linspace(0, horizon, 501, dtype=torch.float64),
    )
    u, u_test = (
        kbr.random_inputs(t, [low] * source.n_inputs, high, runs, rest=source.u_rest, seed=k)
        for k, runs in enumerate((TRAINING_RUNS, TEST_RUNS))
    )
    # FMPy initialises under the first input, and in co-simulation reads outputs before it sets the next.
    first = torch.cat([source.u_rest.expand(5, -1), u[0, 5:]])
    run, still = source.simulate(t, first), np.append(True, ~first.diff(dim=0).any(1).numpy())
    signals = np.rec.fromarrays(
        [t.repeat_interleave(2)[1:], *first.repeat_interleave(2, 0)[:-1].T], names=["time", *run.input_names]
    )
    theirs = import_extra("fmpy", "fmu").simulate_fmu(
        path,
        False,
        0,
        horizon,
        output_interval=horizon / 500,
        record_events=False,
        input=signals,
        output=run.output_names,
    )
    y = np.column_stack([theirs[name] for name in run.output_names])
    row = [path.stem.rpartition(".")[2], "equations" if isinstance(source, kbr.System) else "black box"]
    row.append(percent(kbr.relative_error(run.y[still], y[still])))
    if not order:
        return [*row, ""]
    result = timed_reduction(source, t, u, u_test, order=order)
    return [*row, f"{percent(result['error'])} at order {order}, in {result['seconds']:.0f} s"]


def run(bench: Bench) -> dict[str, str]:
    # The FMUs come first, so that a missing file shows at once.
    calls = [(fmu, bench.data / "fmus" / name) for name in FMUS]
    *rows, full, particle = bench.measure([*calls, *((battery, bench.docs, each) for each in (False, True))])
    header = ["Order 5", "Voltage RMSE", "Drift in 10 h", "Times faster than PyBaMM", "Time to reduce"]
    return {
        "battery": table(
            header, [["DFN, as a black box", *full], ["Single particle, as a `System`", *particle]]
        ),
        "fmus": table(["FMU", "Used as", "`simulate` against FMPy", "Reduced"], rows),
    }
