"""Writers of synthetic Philips .list/.data and SPAR/SDAT sets."""

import numpy as np

COLUMNS = "mix dyn card echo loca chan extr1 extr2 kx ky kz aver sign rf grad enc rtop rr"


def write_list(path, vectors, info=None):
    """`vectors` are (type, counters, samples)."""
    lines = [f".  0  0  0  {name} : {value}" for name, value in (info or {}).items()]
    lines += ["# === START OF DATA VECTOR INDEX ===", f"# typ {COLUMNS} size offset"]
    with path.with_suffix(".data").open("wb") as file:
        for kind, steps, samples in vectors:
            row = " ".join(str(steps.get(name, int(name == "sign"))) for name in COLUMNS.split())
            lines.append(f"  {kind} {row} {8 * len(samples)} {file.tell()}")
            file.write(np.asarray(samples, "<c8").tobytes())
    path.write_text("\n".join([*lines, "# === END OF DATA VECTOR INDEX ===", ""]))
    return path


def write_spar(path, shape, samples, rows=None):
    """A double-oblique scan with 10 mm voxels in plane and slices 12 mm apart."""
    fields = {
        "samples": samples,
        "rows": rows or shape[0] * shape[1],
        "synthesizer_frequency": 127.7e6,
        "nucleus": "1H",
        "sample_frequency": 2000.0,
        "phase_encoding_enable": '"yes"' if shape[0] > 1 else '"no"',
        "dim2_pnts": shape[0],
        "dim3_pnts": shape[1],
        "nr_of_slices_for_multislice": shape[2],
        "patient_name": "Müller",
        "phase_encoding_fov": 10.0 * shape[0],
        "slice_thickness": 12.0,
        "slice_distance": 12.0,
    }
    for axis, centre, angle in zip(("lr", "ap", "cc"), (3.5, -7.0, 11.0), (10, 20, 30), strict=True):
        fields |= {f"{axis}_size": 20, f"{axis}_off_center": centre, f"{axis}_angulation": angle}
        fields |= {f"si_{axis}_off_center": centre, f"si_{axis}_off_angulation": angle}
    path.write_text("".join(f"{key} : {value}\n" for key, value in fields.items()), "utf-8")
    return path


def write_sdat(path, image):
    """`image` is (x, y, slices, time). A VAX float is the IEEE float of 4 × the value, words exchanged."""
    values = np.ascontiguousarray(4 * image.transpose(2, 1, 0, 3), "<c8")
    path.write_bytes(values.view("<u2").reshape(-1, 2)[:, ::-1].tobytes())
    return path
