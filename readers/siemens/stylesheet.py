"""A parameter map and stylesheet with which siemens_to_ismrmrd and FIRE pass on what spectroscopy needs.

They copy protocol values into string user parameters, such as `Siemens.sSpecPara.lVectorSize`, and
interpret nothing. So a converted scan is read by the same code as its TWIX file.
"""

import re
from collections.abc import Iterator, Mapping
from importlib.resources import files

from readers.siemens.protocol import AXES, COIL_KEYS, COIL_LISTS, Protocol
from readers.siemens.sequences import WIP_BLOCKS
from recon_core import VERSION
from recon_core.errors import InputError
from recon_core.model.facts import Parameter

FORMAT_VERSION = 1  # the stylesheet states it as the user parameter Siemens.Format
PREFIX = "Siemens."
MAP, STYLESHEET = "mrsinode_map.xml", "mrsinode.xsl"
MAX_SLICES, MAX_COIL_ELEMENTS = 16, 64  # a map cannot loop
BOX = (
    "dReadoutFOV", "dPhaseFOV", "dThickness", "dInPlaneRot",
    *(f"{vector}.d{axis}" for vector in ("sPosition", "sNormal") for axis in AXES),
)  # fmt: skip
SPECTROSCOPY = (
    "lVectorSize", "lPhaseEncodingType", "ucRemoveOversampling", "lAutoRefScanMode", "lAutoRefScanNo",
    "lFinalMatrixSizeRead", "lFinalMatrixSizePhase", "lFinalMatrixSizeSlice", *(f"sVoI.{key}" for key in BOX),
)  # fmt: skip
# By the section of the protocol that holds them.
PROTOCOL_KEYS = {
    "MEAS": (
        "tSequenceFileName", "lAverages", "lRepetitions", "lTotalScanTimeSec", "alTR[0]", "alTE[0]",
        "alTE[1]", "alTE[2]", "adFlipAngleDegree[0]", "sWipMemBlock.alFree[7]", "sRXSPEC.alDwellTime[0]",
        "sTXSPEC.asNucleusInfo[0].tNucleus",
        "sProtConsistencyInfo.flNominalB0", "sProtConsistencyInfo.tBaselineString",
        "sKSpace.lBaseResolution", "sKSpace.lPhaseEncodingLines", "sKSpace.lPartitions",
        "sKSpace.ucDimension", "sKSpace.ucTrajectory", "sSliceArray.lSize",
        *(f"lScanRegionPos{axis}" for axis in AXES),
        *COIL_KEYS,
        *(f"{block}.adFree[{n}]" for block in WIP_BLOCKS for n in (1, 2, 3)),
        *(f"sSpecPara.{key}" for key in SPECTROSCOPY),
        *(f"sSliceArray.asSlice[{n}].{key}" for n in range(MAX_SLICES) for key in BOX),
    ),
    "YAPS": ("flReadoutOSFactor", "alICEProgramPara[6]", "alICEProgramPara[7]", "tBodyPartExamined"),
    # The converter rounds a number inside a list to six digits, so the frequency comes from here.
    "DICOM": ("lFrequency", "SoftwareVersions", "TransmittingCoil", "tSequenceVariant"),
}  # fmt: skip
# What the stylesheet puts in the standard parts of the header, where anonymisers look for it.
STANDARD = {
    "name": "DICOM.tPatientName", "id": "IRIS.RECOMPOSE.PatientID", "born": "IRIS.RECOMPOSE.PatientBirthDay",
    "sex": "DICOM.lPatientSex", "patient": "IRIS.RECOMPOSE.PatientLOID", "study": "IRIS.RECOMPOSE.StudyLOID",
    "description": "HEADER.tStudyDescription", "measurement": "HEADER.MeasUID",
    "noise": "YAPS.ReconMeasDependencies.2", "position": "YAPS.tPatientPosition",
    "protocol": "MEAS.tProtocolName", "frame": "YAPS.tFrameOfReference", "vendor": "DICOM.Manufacturer",
    "model": "DICOM.ManufacturersModelName", "serial": "DICOM.DeviceSerialNumber",
    "institution": "DICOM.InstitutionName", "channels": "YAPS.iMaxNoOfRxChannels",
    **{f"table{axis}": f"DICOM.lGlobalTablePos{axis}" for axis in AXES},
}  # fmt: skip


def _dotted(key: str) -> str:
    return re.sub(r"\[(\d+)\]", r".\1", key)


def _entries() -> Iterator[tuple[str, str]]:
    """Each source in the protocol, and the element that it becomes for the stylesheet."""
    for name, source in STANDARD.items():
        yield source, f"siemens.standard.{name}"
    for section, keys in PROTOCOL_KEYS.items():
        for key in map(_dotted, keys):
            yield f"{section}.{key}", f"siemens.protocol.{key.replace('.', '-')}"
    for n in range(MAX_COIL_ELEMENTS):
        for coils in map(_dotted, COIL_LISTS):
            for key in ("tCoilID", "lCoilCopy", "tElement"):
                yield f"MEAS.{coils}.{n}.sCoilElementID.{key}", f"siemens.coils.element{n}.{key}"


def converter_files() -> dict[str, str]:
    """The text of both files, by name."""
    rows = "".join(f"    <p><s>{source}</s> <d>{target}</d></p>\n" for source, target in _entries())
    parameter_map = (
        f'<?xml version="1.0"?>\n<!-- From mrsinode {VERSION}, for use with {STYLESHEET}. -->\n'
        f"<siemens>\n  <parameters>\n{rows}  </parameters>\n</siemens>\n"
    )
    return {MAP: parameter_map, STYLESHEET: (files("readers.siemens") / STYLESHEET).read_text("utf-8")}


def carried_protocol(parameters: Mapping[str, Parameter]) -> Protocol | None:
    """The protocol in the user parameters of a header that our stylesheet made."""
    if (version := parameters.get(f"{PREFIX}Format")) is None:
        return None
    if str(version).strip() != str(FORMAT_VERSION):
        raise InputError("The header is from the stylesheet of a newer mrsinode. Upgrade to read it.")
    values = {
        re.sub(r"\.(\d+)", r"[\1]", name.removeprefix(PREFIX)): str(value).strip()
        for name, value in parameters.items()
        if name.startswith(PREFIX)
    }
    values["alICEProgramPara"] = " ".join(values.get(f"alICEProgramPara[{n}]") or "0" for n in range(8))
    protocol = Protocol("")
    protocol.ascconv = values
    return protocol
