"""MR Spectroscopy Storage objects (DICOM PS3.3 A.36.3).

They are typed ORIGINAL although reconstructed here: validators reject, and readers miss, the spectral width
and transmitter frequency of a DERIVED object.
"""

import re
from collections.abc import Iterator

import numpy as np
from pydicom import Dataset
from pydicom.tag import Tag
from pydicom.uid import MRSpectroscopyStorage

from protocols.dicom.common import Study, as_dataset, decimal, decimals, directions, new_uid, text
from protocols.dicom.encoding import Attributes
from recon_core.model.geometry import Grid, transform
from recon_core.model.header import GAMMA_MHZ_PER_T
from recon_core.model.spectra import Spectra

REGIONS = {"BRAIN": ("12738006", "Brain"), "HEAD": ("69536005", "Head"), "HEART": ("80891009", "Heart"),
           "LIVER": ("10200004", "Liver"), "PROSTATE": ("41216001", "Prostate"),
           "BREAST": ("76752008", "Breast")}  # fmt: skip
ANY_REGION = ("38266002", "Entire body")
LOCALISATIONS = {"slaser": "SLASER", "svs_st": "STEAM", "csi_st": "STEAM", "steam": "STEAM",
                 "svs_se": "PRESS", "csi_se": "PRESS", "press": "PRESS", "isis": "ISIS"}  # fmt: skip
K_SPACE_FILTERS = {"hamming": "HAMMING", r"\bhann": "HANNING"}
TIME_FILTERS = {"lorentzian": "EXPONENTIAL", "gaussian": "GAUSSIAN"}
DESCRIPTION = {
    "VolumetricProperties": "VOLUME",
    "VolumeBasedCalculationTechnique": "NONE",
    "ComplexImageComponent": "COMPLEX",
    "AcquisitionContrast": "UNKNOWN",
}
IMAGE_TYPE = ["ORIGINAL", "PRIMARY", "SPECTROSCOPY", "NONE"]
# Required by the standard, but not recorded in raw data.
NEVER_KNOWN = (
    "SpecificAbsorptionRateValue",
    "GradientOutput",
    "OperatingMode",
    "ApplicableSafetyStandardAgency",
    "PercentSampling",
    "coil types",
    "pulse sequence flags",
)


def spectroscopy_objects(
    study: Study, spectra: Spectra, *, water: bool = False, partial: bool = False
) -> Iterator[tuple[str, Dataset]]:
    """`spectroscopy_attributes` as pydicom's datasets."""
    for stem, attributes in spectroscopy_attributes(study, spectra, water=water, partial=partial):
        yield stem, as_dataset(attributes)


def spectroscopy_attributes(
    study: Study, spectra: Spectra, *, water: bool = False, partial: bool = False
) -> Iterator[tuple[str, Attributes]]:
    """(file stem, object) for the grid or for each compartment, and for each frame."""
    series = f"{spectra.method} {'water' if water else 'spectra'}"
    stem = "water" if water else "spectra"
    instance, study = 0, study.of_water() if water else study
    header, frames = (
        study.header,
        zip(spectra.data, spectra.frame_titles(), spectra.frame_steps(), strict=True),
    )
    for index, (frame, frame_name, step) in enumerate(frames):
        study = study.timed(header.at(step)) if step else study
        suffix = f"_frame{index:04d}" if len(spectra.data) > 1 else ""
        notes = [f"{frame_name}." if frame_name else "", "PARTIAL scan." if partial else ""]
        if spectra.start_s:
            notes.append(f"The first sample is at {1e3 * spectra.start_s:.6g} ms.")
        if spectra.modelled:
            notes.append(
                "These spectra lie in a fitted subspace or were regularised; "
                "their visible noise is no guide to their error."
            )
        if compartments := spectra.compartments:
            parts = [
                (f"{stem}_label{label:03d}{suffix}", fid[None, None, None], compartments.box(label),
                 f"Compartment {label} ({name}); the voxel is its bounding box.")
                for label, name, fid in zip(compartments.labels, compartments.names, frame, strict=True)
            ]  # fmt: skip
        else:
            parts = [(stem + suffix, frame, spectra.grid, _thickness_note(spectra.grid))]
        for name, data, grid, what in parts:
            instance += 1
            dataset = study.modules(MRSpectroscopyStorage, series, instance)
            study.place(dataset)
            _describe(dataset, study, spectra, grid)
            _localise(dataset, study, spectra, grid)
            _add_frames(dataset, study, spectra, grid, data)
            study.comment(dataset, what, *notes, f"Steps: {'; '.join(spectra.steps) or 'none'}.")
            yield name, dataset


def _thickness_mm(grid: Grid) -> float:
    """In a stack, the slice spacing: readers such as spec2nii place its slices by SliceThickness."""
    return float(grid.thickness_mm if grid.thickness_mm and grid.shape[2] == 1 else grid.spacing_mm[2])


def _thickness_note(grid: Grid) -> str:
    if not grid.thickness_mm or abs(grid.thickness_mm - _thickness_mm(grid)) < 1e-3:
        return ""
    return f"SliceThickness holds the slice spacing; each excited slice is {grid.thickness_mm:.6g} mm thick."


def _ascends(grid: Grid) -> bool:
    """Whether the slices ascend along their main patient axis, the last one in a tie.

    Readers that ignore per-frame positions assume so.
    """
    normal = directions(grid)[2]
    return bool(grid.axes[2, 2 - np.argmax(np.abs(normal[::-1]))] > 0)


def _term(terms: dict[str, str], words: str) -> str:
    """DICOM's term for the first pattern that is found in the words."""
    return next((term for pattern, term in terms.items() if re.search(pattern, words)), "NONE")


def _describe(dataset: Attributes, study: Study, spectra: Spectra, grid: Grid) -> None:
    header, steps = study.header, " ".join(spectra.steps).lower()
    study.placeholders.update(NEVER_KNOWN)
    study.placeholders.discard("NumberOfAverages")  # the water's may be known where the scan's is not
    if not header.averages_each:  # the count is of the file's spectra, which may be means already
        study.placeholders.add("NumberOfAverages")
    kind = "VOLUME" if grid.shape[2] > 1 and not grid.thickness_mm else "PLANE"
    field_t = header.field_t or spectra.frequency_hz / 1e6 / GAMMA_MHZ_PER_T[spectra.nucleus]
    vars(dataset).update(
        ImageType=IMAGE_TYPE,
        **DESCRIPTION,
        AcquisitionContextSequence=[],
        AcquisitionDateTime=study.acquired,
        AcquisitionDuration=study.known("AcquisitionDuration", header.duration_s or None, 0.0),
        ContentQualification="RESEARCH",
        ResonantNucleus=spectra.nucleus,
        KSpaceFiltering=_term(K_SPACE_FILTERS, steps),
        MagneticFieldStrength=decimal(round(field_t, 4)),
        ApplicableSafetyStandardAgency="IEC",
        TransmitterFrequency=spectra.frequency_hz / 1e6,
        SpectralWidth=1 / spectra.dwell_s,
        ChemicalShiftReference=spectra.centre_ppm,
        NumberOfZeroFills=0,
        TimeDomainFiltering=_term(TIME_FILTERS, steps),
        BaselineCorrection="NONE",
        Decoupling="NO",
        FrequencyCorrection="YES" if "frequency" in steps else "NO",
        FirstOrderPhaseCorrection="YES" if spectra.first_order_deg else "NO",
        WaterReferencedPhaseCorrection="YES" if "eddy" in steps or header.eddy_corrected else "NO",
        PulseSequenceName=study.known("PulseSequenceName", text(header.exam.sequence_name, 16)),
        MRSpectroscopyAcquisitionType="SINGLE_VOXEL" if grid.size == 1 else kind,
        EchoPulseSequence="SPIN",
        MultipleSpinEcho="NO",
        MultiPlanarExcitation="NO",
        SteadyStatePulseSequence="NONE",
        EchoPlanarPulseSequence="YES" if header.trajectory == "epi" else "NO",
        SpectrallySelectedSuppression="NONE",
        GeometryOfKSpaceTraversal="RECTILINEAR",
        RectilinearPhaseEncodeReordering="LINEAR",
        SegmentedKSpaceTraversal="SINGLE",
        NumberOfKSpaceTrajectories=1,
    )
    if kind == "VOLUME":
        dataset.CoverageOfKSpace = "FULL"
    if spectra.first_order_deg:  # one for each voxel (PS3.3 C.8.14.4)
        dataset.FirstOrderPhaseCorrectionAngle = np.full(grid.size, spectra.first_order_deg, "<f4").tobytes()


def _localise(dataset: Attributes, study: Study, spectra: Spectra, grid: Grid) -> None:
    box = grid if spectra.compartments else study.header.excited_volume()
    sequence = study.header.localisation or study.header.exam.sequence_name.lower()
    technique = "SLIM" if spectra.compartments else _term(LOCALISATIONS, sequence)
    if box is None or technique == "NONE":
        dataset.VolumeLocalizationTechnique = "NONE"
        return
    dataset.VolumeLocalizationTechnique, axes = technique, directions(box)
    dataset.VolumeLocalizationSequence = [
        Attributes(
            SlabThickness=float(box.fov_mm[a]),
            SlabOrientation=axes[a].tolist(),
            MidSlabPosition=box.centre_mm.tolist(),
        )
        for a in (2, 1, 0)
    ]


def _add_frames(dataset: Attributes, study: Study, spectra: Spectra, grid: Grid, data: np.ndarray) -> None:
    columns, rows, slices = grid.shape
    order = range(slices) if _ascends(grid) else range(slices - 1, -1, -1)
    organisation = new_uid()
    vars(dataset).update(
        NumberOfFrames=slices,
        Rows=rows,
        Columns=columns,
        DataPointRows=1,
        DataPointColumns=spectra.points,
        DataRepresentation="COMPLEX",
        SignalDomainColumns="TIME",
        SpectroscopyData=data[:, :, list(order)].transpose(2, 1, 0, 3).astype("<c8", copy=False).tobytes(),
        DimensionOrganizationSequence=Attributes(DimensionOrganizationUID=organisation),
        DimensionIndexSequence=[
            Attributes(
                DimensionOrganizationUID=organisation,
                DimensionIndexPointer=tag,
                FunctionalGroupPointer=Tag("FrameContentSequence"),
            )
            for tag in (Tag("StackID"), Tag("InStackPositionNumber"))
        ],
        SharedFunctionalGroupsSequence=_shared_groups(study, spectra, grid),
        PerFrameFunctionalGroupsSequence=[
            Attributes(
                FrameContentSequence=Attributes(
                    StackID="1",
                    InStackPositionNumber=number,
                    DimensionIndexValues=[1, number],
                    FrameAcquisitionDateTime=study.acquired,
                    FrameReferenceDateTime=study.acquired,
                    FrameAcquisitionDuration=1e3 * study.header.duration_s,
                ),
                PlanePositionSequence=Attributes(
                    ImagePositionPatient=decimals(transform(grid.affine, np.array([0, 0, z])))
                ),
            )
            for number, z in enumerate(order, start=1)
        ],
    )


def _shared_groups(study: Study, spectra: Spectra, grid: Grid) -> Attributes:
    header, spacing = study.header, grid.spacing_mm
    code, meaning = study.known("AnatomicRegion", REGIONS.get(header.exam.body_part.upper()), ANY_REGION)
    return Attributes(
        PixelMeasuresSequence=Attributes(
            PixelSpacing=decimals([spacing[1], spacing[0]]),
            SliceThickness=decimal(_thickness_mm(grid)),
            SpacingBetweenSlices=decimal(spacing[2]),
        ),
        PlaneOrientationSequence=Attributes(ImageOrientationPatient=decimals(directions(grid)[:2].ravel())),
        FrameAnatomySequence=Attributes(
            FrameLaterality="U",
            AnatomicRegionSequence=Attributes(
                CodeValue=code, CodingSchemeDesignator="SCT", CodeMeaning=meaning
            ),
        ),
        MRSpectroscopyFrameTypeSequence=Attributes(FrameType=IMAGE_TYPE, **DESCRIPTION),
        MRTimingAndRelatedParametersSequence=Attributes(
            RepetitionTime=decimal(study.known("RepetitionTime", header.repetition_time_ms, 0)),
            FlipAngle=decimal(study.known("FlipAngle", header.flip_angle_deg, 0)),
            EchoTrainLength=1,
            RFEchoTrainLength=1,
            GradientEchoTrainLength=0,
            GradientOutputType="DB_DT",
            GradientOutput=0.0,
            SpecificAbsorptionRateSequence=Attributes(
                SpecificAbsorptionRateDefinition="IEC_WHOLE_BODY", SpecificAbsorptionRateValue=0.0
            ),
            OperatingModeSequence=Attributes(OperatingModeType="RF", OperatingMode="IEC_NORMAL"),
        ),
        MRSpectroscopyFOVGeometrySequence=Attributes(
            SpectroscopyAcquisitionDataColumns=spectra.points,
            SpectroscopyAcquisitionPhaseColumns=grid.shape[0],
            SpectroscopyAcquisitionPhaseRows=grid.shape[1],
            SpectroscopyAcquisitionOutOfPlanePhaseSteps=grid.shape[2],
            PercentSampling="100",
            PercentPhaseFieldOfView=decimal(100 * grid.fov_mm[1] / grid.fov_mm[0]),
        ),
        MREchoSequence=Attributes(
            EffectiveEchoTime=float(study.known("EffectiveEchoTime", header.echo_time_ms, 0))
        ),
        MRModifierSequence=Attributes(
            InversionRecovery="NO",
            T2Preparation="NO",
            PartialFourier="NO",
            ParallelAcquisition="NO",
            FlowCompensation="NONE",
            SpectrallySelectedExcitation="NONE",
            SpatialPresaturation="NONE",
        ),
        MRReceiveCoilSequence=Attributes(
            ReceiveCoilName=study.known("ReceiveCoilName", text(header.exam.receive_coil, 16)),
            ReceiveCoilManufacturerName="",
            ReceiveCoilType="VOLUME",
            QuadratureReceiveCoil="NO",
        ),
        MRTransmitCoilSequence=Attributes(
            TransmitCoilName=study.known("TransmitCoilName", text(header.exam.transmit_coil, 16)),
            TransmitCoilManufacturerName="",
            TransmitCoilType="BODY",
        ),
        MRAveragesSequence=Attributes(NumberOfAverages=decimal(spectra.averages)),
    )
