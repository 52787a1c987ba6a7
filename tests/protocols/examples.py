"""Headers, grids and spectra for the writers' tests."""

from dataclasses import fields

import numpy as np
from scipy.spatial.transform import Rotation

from recon_core.model.geometry import Grid
from recon_core.model.header import Exam, Header, excited_volume_parameters
from recon_core.model.spectra import Compartments, Spectra

POINTS, DWELL_S, LINE_HZ = 32, 5e-4, -312.5
CENTRE_MM = np.array([11.0, -23.0, 37.0])
OBLIQUE = Rotation.from_euler("xyz", [25, -35, 50], degrees=True).as_matrix()
HALF = np.sqrt(0.5)
AXES = {
    "axial": np.eye(3),
    "sagittal": np.array([[0, 1, 0], [0, 0, -1], [-1, 0, 0]]),
    "coronal": np.array([[1, 0, 0], [0, 0, -1], [0, 1, 0]]),
    "oblique": OBLIQUE,
    "oblique, descending": OBLIQUE * [[1], [-1], [-1]],
    "left-handed": OBLIQUE * [[-1], [1], [1]],
    "left-handed, descending": np.diag([1, 1, -1]),
    "45 degrees": np.array([[1, 0, 0], [0, HALF, HALF], [0, -HALF, HALF]]),
}
EXAM = Exam(
    patient_name="Phantom^Braino", patient_id="P-17", birth_date="19800229", sex="O", study_uid="1.2.3.4.5",
    study_id="7", study_date="20240131", study_time="093005", study_description="Spectroscopy",
    accession_number="0042", referring_physician="Test^Referrer", frame_of_reference_uid="1.2.3.4.6",
    patient_position="FFS", body_part="BRAIN", protocol_name="csi 30", sequence_name="csi_se",
    institution="Test site", manufacturer="Siemens", model="Prisma", serial_number="1234", software="VE11C",
    receive_coil="Head_32", transmit_coil="Body",
)  # fmt: skip
VOI = Grid((1, 1, 1), [30, 40, 15], CENTRE_MM + 2, OBLIQUE)
HEADER = Header(
    123_250_001.0, (5, 4, 3), (100.0, 60.0, 36.0), echo_time_ms=30.0, repetition_time_ms=1500.0,
    flip_angle_deg=90.0, field_t=2.89, exam=EXAM,
    parameters={"AcquisitionTime": "094500", "DurationS": 96.0, **excited_volume_parameters(VOI)},
)  # fmt: skip
AWKWARD_TEXT = {
    "non-ASCII": "Müller^Jörg=山田^太郎",
    "long": "é山" * 200,
    "markup": '<b a="1">&amp;\\ \x00\x1b\n\udc80',
    "separators": "a^b^c^d^e^f^g=h=i=j=k",
    "blank": "  ",
}


def exam_of(text):
    """An exam with the same text in every field."""
    return Exam(**{field.name: text for field in fields(Exam)})


def make_grid(shape=(5, 4, 3), axes=OBLIQUE, thickness_mm=None):
    return Grid(shape, np.array([20.0, 15.0, 12.0]) * shape, CENTRE_MM, axes, thickness_mm)


def centres_mm(grid):
    """The LPS centre of every voxel, (read, phase, slice, 3), from the definition of a grid."""
    index = np.moveaxis(np.indices(grid.shape), 0, -1)
    return grid.centre_mm + (index - (np.array(grid.shape) - 1) / 2) / grid.shape * grid.fov_mm @ grid.axes


def make_spectra(grid, labels=(), dimensions=(), **changes):
    """A noisy line below the transmitter frequency, with another amplitude at each location."""
    rng = np.random.default_rng(1)
    shape = (int(np.prod([len(d.values) for d in dimensions])), *((len(labels),) if labels else grid.shape))
    data = rng.uniform(1, 2, (*shape, 1)) * np.exp(2j * np.pi * LINE_HZ * DWELL_S * np.arange(POINTS))
    data += 0.05 * rng.standard_normal(data.shape)
    compartments = None
    if labels:
        image = np.full(grid.shape, labels[0])
        image[1:3, 3:, :2] = labels[-1]
        compartments = Compartments(labels, tuple(f"région {n}" for n in labels), image, grid)
    settings = {"frequency_hz": HEADER.frequency_hz, "nucleus": "1H", "centre_ppm": 4.65, **changes}
    return Spectra(
        data.astype(np.complex64), DWELL_S, grid=grid, method="slam" if labels else "csi",
        dimensions=dimensions, compartments=compartments, **settings,
    )  # fmt: skip


def peak_hz(fid):
    return np.fft.fftfreq(len(fid), DWELL_S)[np.abs(np.fft.fft(fid)).argmax()]
