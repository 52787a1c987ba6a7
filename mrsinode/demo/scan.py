"""The demo's scan: the hard phantom on the synthetic head, masked as brain, tumour and scalp."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from recon_core.phantoms import head
from recon_core.phantoms.hard.head import Hardships, hard_head
from recon_core.phantoms.hard.scanner import Scanner
from recon_core.phantoms.simulation import Simulation
from recon_core.segmentation.head import segment_head

BRAIN, TUMOUR, SCALP = 1, 2, 3
NAMES = {BRAIN: "brain", TUMOUR: "tumour", SCALP: "scalp"}
MATRIX, POINTS, CHANNELS = (24, 24, 1), 1024, 4
HEAD_VOXEL_MM, PHANTOM_SHAPE = 2.5, (96, 96, 3)
HARDSHIPS = Hardships(hot_spot_hz=20.0)  # well shimmed: the usual 35 Hz leaves frontal lines too broad to fit


def demo_scan() -> Simulation:
    """The head is made without its own tumour, as the hard phantom places one."""
    t1 = head.synthetic_head(voxel_mm=HEAD_VOXEL_MM, tumour=False).t1
    hard = hard_head(segment_head(t1, tissues=True), HARDSHIPS, anatomy=t1, shape=PHANTOM_SHAPE)
    regions, image = hard.phantom.labels, hard.phantom.anatomy
    assert image is not None
    labels = np.select([regions == head.LESION, regions == head.SCALP, regions > 0], [TUMOUR, SCALP, BRAIN])
    in_tumour = ndimage.gaussian_filter(1.0 * (labels == TUMOUR), (0.6, 0.6, 0))
    phantom = replace(
        hard.phantom,
        labels=labels.astype(np.uint8),
        label_names=NAMES,
        anatomy=(image + in_tumour * (head.LEVELS["lesion"] - image)).astype(np.float32),
    )
    scan = Scanner(replace(hard, phantom=phantom), MATRIX, CHANNELS, POINTS).csi()
    exam = replace(scan.header.exam, protocol_name="demo, simulated head")
    return replace(scan, header=replace(scan.header, exam=exam))
