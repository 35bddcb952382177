"""A result for other programs: JSON, CSV and VTU."""

import csv
import io
import json
from itertools import product
from pathlib import Path

import numpy as np

from backsolve.arrays import Array
from backsolve.files.atomic import replacing, write_text
from backsolve.files.job import FORMAT_VERSION
from backsolve.files.outputs import stage_table
from backsolve.files.vtu import grid_text
from backsolve.inverse.result import Result
from backsolve.inverse.stages import dates, first_unknowns, is_survey, own_chi2, polarization_name


def write_summary(result: Result, path: Path) -> None:
    summary: dict[str, object] = {
        "format_version": FORMAT_VERSION,
        "status": result.status,
        "message": result.message,
        "chi2": result.chi2,
        "n_data": len(result.observed),
        "n_parameters": first_unknowns(result),
        "iterations": result.iterations,
        "pde_solves": result.pde_solves,
        "seconds": round(result.seconds, 3),
        "method": result.method,
        "reason": result.reason,
        "weight": result.weight,
        "notes": result.notes,
    }
    summary |= {"chi2_by_set": result.chi2_by_set} if result.chi2_by_set else {}
    sensors = "suspect_electrodes" if "rhoa_observed" in result.labels else "suspect_sensors"
    summary |= {sensors if key == "suspects" else key: value for key, value in result.estimates.items()}
    summary |= _of_stages(result) if is_survey(result) else {}
    few = {name: u.values for name, u in result.unknowns.items() if u.kind in ("scalar", "zones")}
    values = {"values": {name: v.item() if v.size == 1 else v.tolist() for name, v in few.items()}} if few else {}
    for name, prefix in product(few, ("", "sampled_")):
        if f"{prefix}lower" in (extras := result.unknowns[name].extras):
            ends = np.column_stack([extras[f"{prefix}lower"], extras[f"{prefix}upper"]])
            values.setdefault(f"{prefix}intervals", {})[name] = (ends[0] if len(ends) == 1 else ends).tolist()
    write_text(path, json.dumps(summary | values, indent=2) + "\n")


def _of_stages(result: Result) -> dict[str, object]:
    """What a survey's summary says of its water, its logs, its polarization and its later dates."""
    found: dict[str, object] = {}
    if "water" in result.unknowns:
        found["water_resistivity"] = float(result["water"][0])
    if "logs" in result.stages:
        found |= {"chi2_readings": own_chi2(result), "chi2_logs": own_chi2(result.stages["logs"])}
    if (name := polarization_name(result)) is not None:
        stage = result.stages["ip"]
        found |= {"chi2_ip": stage.chi2, "ip_unit": result.unknowns[name].unit, "ip": _account(stage)}
    if later := dates(result):
        found["dates"] = [{"date": number} | _account(stage) for number, stage in later.items()]
    return found


def _account(stage: Result) -> dict[str, object]:
    return {
        "status": stage.status,
        "chi2": stage.chi2,
        "n_data": len(stage.observed),
        "n_outliers": int(np.count_nonzero(stage.labels["outlier"])),
        "median_error": float(np.median(stage.labels["error"])),
        "suspect_electrodes": stage.estimates.get("suspects", ()),
        "iterations": stage.iterations,
        "weight": stage.weight,
    }


def write_table(path: Path, columns: dict[str, Array]) -> None:
    text = io.StringIO()
    # A spreadsheet would run a name that starts like a formula.
    csv.writer(text, lineterminator="\n").writerow("'" * (name[:1] in "=+-@\t\r") + name for name in columns)
    row = ",".join(["%.15g"] * len(columns)) + "\n"
    table = np.column_stack(list(columns.values()))
    with replacing(path) as draft, draft.open("w", encoding="utf-8", errors="replace", newline="\n") as file:
        file.write(text.getvalue())
        for start in range(0, len(table), 4096):
            file.write(
                "".join(row % tuple(values) for values in table[start : start + 4096].tolist()).replace("nan", "")
            )


def _columns(result: Result, name: str) -> dict[str, Array]:
    """An unknown's values, and what comes with them. Among several those are prefixed, but for a survey's image."""
    unknown = result.unknowns[name]
    prefix = "" if len(result.unknowns) == 1 or (is_survey(result) and name == "resistivity") else f"{name}_"
    return {name: unknown.values} | {prefix + key: column for key, column in unknown.extras.items()}


def model_tables(result: Result) -> dict[str, dict[str, Array]]:
    """The columns of each file. Unknowns that lie at the same points share a table, and the largest is model.csv.

    A survey's water is in its summary, and its changes have a table of their own.
    """
    elsewhere = {"water", *(f"ratio_{number}" for number in dates(result))} if is_survey(result) else set()
    tables: list[tuple[Array, str, dict[str, Array]]] = []
    for name, unknown in sorted(result.unknowns.items(), key=lambda item: -len(item[1].values)):
        if name in elsewhere:
            continue
        table = next((columns for points, _, columns in tables if np.array_equal(points, unknown.points)), None)
        if table is None:
            table = dict(zip("t" if unknown.kind == "history" else result.axes, unknown.points.T, strict=False))
            tables.append((unknown.points, f"model_{name}.csv" if tables else "model.csv", table))
        table |= _columns(result, name)
    return {file: columns for _, file, columns in tables}


def data_tables(result: Result) -> dict[str, dict[str, Array]]:
    """The columns of predicted.csv, and of the like files of a survey's stages. All later dates share one."""
    tables = {"predicted.csv": _fit(result)}
    tables |= {stage_table(name): _fit(result.stages[name]) for name in ("ip", "logs") if name in result.stages}
    if parts := [{"date": np.full(len(each.observed), n)} | _fit(each) for n, each in dates(result).items()]:
        shared = [name for name in parts[0] if all(name in part for part in parts)]
        tables[stage_table("dates")] = {name: np.concatenate([part[name] for part in parts]) for name in shared}
    return tables


def _fit(result: Result) -> dict[str, Array]:
    return result.labels | {"observed": result.observed, "predicted": result.predicted, "residual": result.residual}


def write_images(result: Result, folder: Path) -> None:
    for name in {"image", "classes"} & result.images.keys():
        with replacing(folder / f"{name}.npy") as draft:
            np.save(draft, result.images[name])


def spatial_points(result: Result) -> Array:
    """The mesh's vertices, with three coordinates."""
    return _in_space(result, result.mesh.points)


def _in_space(result: Result, vectors: Array) -> Array:
    """Vectors along the mesh's axes, with three components."""
    whole = np.zeros((len(vectors), 3))
    whole[:, ["xyz".index(axis) for axis in result.axes[: result.mesh.dimension]]] = vectors
    return whole


def _state_arrays(result: Result) -> dict[str, Array]:
    """A system's states, of which a complex one is its two parts."""
    arrays: dict[str, Array] = {}
    for name, values in result.fields.items():
        parts = (
            {f"{name}_real": values.real, f"{name}_imag": values.imag} if np.iscomplexobj(values) else {name: values}
        )
        arrays |= {key: _in_space(result, part) if part.ndim > 1 else part for key, part in parts.items()}
    return arrays


def _on_vertices(result: Result, places: Array, column: Array) -> Array:
    """Values at some of the vertices, and NaN at the others."""
    from scipy.spatial import KDTree

    whole = np.full(len(result.mesh.points), np.nan)
    whole[KDTree(result.mesh.points).query(places)[1]] = column
    return whole


def write_vtu(result: Result, path: Path) -> None:
    mesh, points = result.mesh, spatial_points(result)
    on_points, on_cells = _state_arrays(result), {}
    for name, unknown in result.unknowns.items():
        if name == "water" and is_survey(result):  # it lies above the cells
            continue
        for key, column in _columns(result, name).items():
            if unknown.kind == "nodes":
                on_points[key] = column[: len(points)]
            elif unknown.kind == "boundary":
                on_points[key] = _on_vertices(result, unknown.points, column)
            elif unknown.kind != "history":
                on_cells[key] = unknown.on_cells(column, mesh)
    write_text(path, grid_text(points, mesh, on_points, on_cells))
