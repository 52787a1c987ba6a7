"""Synthetic Philips .raw/.lab/.sin sets, and the packed format written plainly."""

import struct

import numpy as np

SIN = """ 01 00 00: nr_measured_channels : 2
 01 00 00: sample_time_interval : 250.5
 01 00 00: min_encoding_numbers : 0 -2 -1 0
 01 00 00: max_encoding_numbers : 39 1 1 0
 01 00 00: recon_resolutions : 40 4 3 1
 01 00 00: voxel_sizes : 10.0 12.5 15.0
 01 00 00: relative_fear_bandwidth : 1.0e-002
 01 00 01: loc_ap_rl_fh_offcentres : 1.5 -7.0 3.0
 01 00 01: loc_ap_rl_fh_row_image_oris : 0 1 0
 01 00 01: loc_ap_rl_fh_col_image_oris : 1 0 0
"""
SPECTRO = SIN + " 01 00 00: spectro_echo_times : 35.0\n"


def pack(values, chunk=256):
    """Lossless, with the chunks in reverse order and eight trailing bytes."""
    block, values = b"", [int(value) for value in values]
    for start in reversed(range(0, len(values), chunk)):
        part, bits = values[start : start + chunk], ""
        for at in range(0, len(part), 16):
            width = max(abs(value) for value in part[at : at + 16]).bit_length() + 1
            bits += f"{width:05b}00000" + "".join(f"{v % 2**width:0{width}b}" for v in part[at : at + 16])
        words = [int(bits[at : at + 32].ljust(32, "0"), 2) for at in range(0, len(bits), 32)]
        block += struct.pack(f"<HHI{len(words)}I", 4 * len(part), 4 * len(words), 4 * start, *words)
    return block + bytes(8)


def plain_unpack(block, size):
    values, at, done = [0] * (size // 4), 0, 0
    while done < size:
        decoded, length, to = struct.unpack_from("<HHI", block, at)
        bits = "".join(f"{word:032b}" for word in struct.unpack_from(f"<{length // 4}I", block, at + 8))
        p = 0
        for n in range(decoded // 4):
            if n % 16 == 0:
                w, s, p = int(bits[p : p + 5], 2), int(bits[p + 5 : p + 10], 2), p + 10
            v = int(bits[p : p + w], 2) - (int(bits[p]) << w) if w else 0
            values[to // 4 + n], p = v * 2**s + 2**s // 2, p + w
        at, done = at + 8 + length, done + decoded
    return values


def write_set(folder, rows, sin=SPECTRO, form=6):
    """Each row has integer complex `data` (channels, samples) and may set label fields."""
    labels, raw = b"", bytes(512)
    for row in rows:
        parts = [row["data"].real, row["data"].imag]
        values = np.stack(parts[:: -1 if form == 6 else 1], -1).ravel()
        block = pack(values, 50) if form in (4, 6) else values.astype("<i2").tobytes()
        label = bytearray(64)
        size = len(values) * (4 if form in (4, 6) else 2)
        struct.pack_into("<IIfHH", label, 0, size, len(block), 5000, 0, 0x7F01)
        label[16:22] = [row.get("control", 0), 0, row.get("m", 0), row.get("sign", 0), 3, form]
        struct.pack_into("<H", label, 26, row.get("mix", 0))
        struct.pack_into("<2H8xh", label, 42, row.get("e1", 0), row.get("e2", 0), row.get("r", 0))
        labels, raw = labels + label, raw + block
    (folder / "scan.LAB").write_bytes(labels + struct.pack("<14xHB47x", 0x7F01, 8) + labels[:128])
    (folder / "scan.sin").write_text(sin)
    (folder / "scan.raw").write_bytes(raw)
    return folder / "scan.raw"
