"""One small series, written in each format that `read_fields` takes."""

import h5py
import meshio
import netCDF4
import numpy as np
import pyvista as pv

TIMES = np.array([0, 0.1, 0.2, 0.5])
# Two cubes in a row. Their points are in no order of use, which some readers would change.
POINTS = np.array([(x, y, z) for x in (2, 1, 0) for y in (0, 1) for z in (0, 1)], float)
CELLS = np.array([[8, 4, 6, 10, 9, 5, 7, 11], [4, 0, 2, 6, 5, 1, 3, 7]])
HEAT = 300 + TIMES[:, None] * np.arange(12) + POINTS[:, 0]
FLOW = TIMES[:, None, None] + np.arange(6).reshape(2, 3)


def grid(k=None):
    found = pv.UnstructuredGrid({pv.CellType.HEXAHEDRON: CELLS}, POINTS.copy())
    if k is not None:
        found.point_data["T"], found.cell_data["U"] = HEAT[k].copy(), FLOW[k].copy()
    return found


def pvd(folder, change=lambda k, frame: frame):
    for k in range(len(TIMES)):
        change(k, grid(k)).save(folder / f"frame{5 * k}.vtu")
    rows = "".join(f'<DataSet timestep="{t}" file="frame{5 * k}.vtu"/>' for k, t in enumerate(TIMES))
    (path := folder / "run.pvd").write_text(f"<VTKFile><Collection>{rows}</Collection></VTKFile>")
    return path


def frames(folder):
    def timed(k, frame):
        frame.field_data["TimeValue"] = TIMES[k : k + 1]
        return frame

    pvd(folder, timed)
    return folder / "frame*.vtu"


def xdmf(folder):
    """Its heavy data goes to the working folder."""
    with meshio.xdmf.TimeSeriesWriter(path := folder / "run.xdmf") as writer:
        writer.write_points_cells(POINTS, [("hexahedron", CELLS)])
        for t, heat, flow in zip(TIMES, HEAT, FLOW, strict=True):
            writer.write_data(t, point_data={"T": heat}, cell_data={"U": [flow]})
    return path


def vtkhdf(folder):
    count, zeros = len(TIMES), np.zeros(len(TIMES), int)
    with h5py.File(path := folder / "run.vtkhdf", "w") as file:
        root = file.create_group("VTKHDF")
        root.attrs.update(Version=(2, 0), Type=np.bytes_("UnstructuredGrid"))
        root.update(NumberOfPoints=[12], NumberOfCells=[2], NumberOfConnectivityIds=[16], Points=POINTS)
        root.update(Connectivity=CELLS.ravel(), Offsets=[0, 8, 16], Types=np.full(2, 12, np.uint8))
        root["PointData/T"], root["CellData/U"] = HEAT.ravel(), FLOW.reshape(-1, 3)
        steps = root.create_group("Steps")
        steps.attrs["NSteps"] = count
        steps.update(Values=TIMES, PartOffsets=zeros, NumberOfParts=zeros + 1, PointOffsets=zeros)
        steps.update(CellOffsets=zeros[:, None], ConnectivityIdOffsets=zeros[:, None])
        steps["PointDataOffsets/T"], steps["CellDataOffsets/U"] = np.outer([12, 2], range(count))
    return path


def exodus(folder):
    """With a block for each cell."""
    with netCDF4.Dataset(path := folder / "run.e", "w", format="NETCDF3_64BIT_OFFSET") as file:
        file.setncatts({"api_version": np.float32(5.1), "version": np.float32(5.1), "title": "run"})
        file.setncatts({"floating_point_word_size": np.int32(8), "file_size": np.int32(1)})
        sizes = {"len_string": 33, "len_name": 33, "time_step": None, "num_dim": 3, "num_nodes": 12}
        sizes |= {"num_elem": 2, "num_el_blk": 2, "num_nod_var": 1, "num_elem_var": 3}
        sizes |= {
            f"num_{name}{k}": size for k in (1, 2) for name, size in (("el_in_blk", 1), ("nod_per_el", 8))
        }
        for name, size in sizes.items():
            file.createDimension(name, size)

        def add(name, values, *axes, **attributes):
            values = np.asarray(values)
            variable = file.createVariable(name, {"i": "i4", "f": "f8", "S": "S1"}[values.dtype.kind], axes)
            variable[:] = values
            variable.setncatts(attributes)

        add("time_whole", TIMES, "time_step")
        add("eb_status", [1, 1], "num_el_blk")
        add("eb_prop1", [1, 2], "num_el_blk")
        file["eb_prop1"].setncattr("name", "ID")
        for kind, names in {"nod": ["T"], "elem": ["U_x", "U_y", "U_z"]}.items():
            add(f"name_{kind}_var", np.array(names, "S33")[:, None].view("S1"), f"num_{kind}_var", "len_name")
        add("vals_nod_var1", HEAT, "time_step", "num_nodes")
        for axis, name in enumerate("xyz"):
            add(f"coord{name}", POINTS[:, axis], "num_nodes")
        for k in (1, 2):
            add(
                f"connect{k}",
                CELLS[k - 1 : k] + 1,
                f"num_el_in_blk{k}",
                f"num_nod_per_el{k}",
                elem_type="HEX8",
            )
            for axis in range(3):
                add(
                    f"vals_elem_var{axis + 1}eb{k}",
                    FLOW[:, k - 1 : k, axis],
                    "time_step",
                    f"num_el_in_blk{k}",
                )
    return path


def ensight(folder):
    def write(name, *lines):
        (folder / name).write_text("\n".join(map(str, lines)) + "\n")

    def numbers(values):
        return (f"{each:12.5e}" for each in values.T.ravel())

    part, cells = ("part", f"{1:10}"), ("".join(f"{k + 1:10}" for k in each) for each in CELLS)
    head = "cubes", "cubes", "node id off", "element id off"
    write(
        "run.geo",
        *head,
        *part,
        "all",
        "coordinates",
        f"{12:10}",
        *numbers(POINTS),
        "hexa8",
        f"{2:10}",
        *cells,
    )
    for k in range(len(TIMES)):
        write(f"heat{k}", "T", *part, "coordinates", *numbers(HEAT[k]))
        write(f"flow{k}", "U", *part, "hexa8", *numbers(FLOW[k]))
    write(
        "run.case",
        "FORMAT\ntype: ensight gold\nGEOMETRY\nmodel: run.geo\nVARIABLE",
        "scalar per node: 1 T heat*\nvector per element: 1 U flow*\nTIME\ntime set: 1\nnumber of steps: 4",
        f"filename start number: 0\nfilename increment: 1\ntime values: {' '.join(map(str, TIMES))}",
    )
    return folder / "run.case"


def openfoam(folder):
    """It has values on cells alone."""

    def write(name, kind, body):
        (path := folder / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(
            f"FoamFile {{ version 2.0; format ascii; class {kind}; object {path.name}; }}\n{body}\n"
        )

    def listed(values):
        rows = (listed(each) if np.ndim(each) else str(each) for each in values)
        return f"{len(values) if np.ndim(values) > 1 or len(values) != 3 else ''}({' '.join(rows)})"

    sides = [(1, 2, 6, 5), (0, 4, 7, 3), (0, 1, 5, 4), (3, 7, 6, 2), (0, 3, 2, 1), (4, 5, 6, 7)]
    faces = np.vstack([CELLS[0][sides], CELLS[1][sides[:1] + sides[2:]]])
    write("constant/polyMesh/points", "vectorField", listed(POINTS))
    write("constant/polyMesh/faces", "faceList", listed(faces))
    write("constant/polyMesh/owner", "labelList", listed([0] * 6 + [1] * 5))
    write("constant/polyMesh/neighbour", "labelList", listed([1]))
    write("constant/polyMesh/boundary", "polyBoundaryMesh", "1(walls { type wall; nFaces 10; startFace 1; })")
    write("system/controlDict", "dictionary", "startTime 0; endTime 1; deltaT 0.1; writeInterval 1;")
    for t, flow in zip(TIMES, FLOW, strict=True):
        inside = f"dimensions [0 1 -1 0 0 0 0]; internalField nonuniform List<vector> {listed(flow)};"
        write(f"{t:g}/U", "volVectorField", f"{inside} boundaryField {{ walls {{ type zeroGradient; }} }}")
    return folder
