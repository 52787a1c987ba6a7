"""The MRD XML header, to and from `Header`.

Reading is lenient, because senders differ: unknown elements, any namespace and a trailing NUL are accepted.
"""

import math
import re
from dataclasses import asdict, fields
from datetime import datetime
from numbers import Integral, Real
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from recon_core.errors import InputError
from recon_core.model.facts import Parameter, stating, stating_series
from recon_core.model.geometry import Shape, as_shape
from recon_core.model.header import POSITIONS, Exam, Header, normalise_nucleus, nucleus_at, nucleus_note
from recon_core.model.loops import Loop, echo_loop, loops_text

USUAL_FIELDS_T = (0.55, 1, 1.5, 3, 4, 4.7, 7, 9.4, 10.5, 11.7)  # at which a bare frequency passes for ¹H
VERSION_KEY = Header.format_version.key
FORMAT_VERSION = 1  # of our spectroscopy convention, stored as the user parameter MrsinodeFormat
NAMESPACE = "http://www.ismrm.org/ISMRMRD"

# In the schema's order. An Exam field without a place here, or with a value that the schema would
# reject, is written as the user parameter `Exam.<field>`.
EXAM_PATHS = {
    "patient_name": "subjectInformation/patientName",
    "patient_id": "subjectInformation/patientID",
    "birth_date": "subjectInformation/patientBirthdate",
    "sex": "subjectInformation/patientGender",
    "study_date": "studyInformation/studyDate",
    "study_time": "studyInformation/studyTime",
    "study_id": "studyInformation/studyID",
    "accession_number": "studyInformation/accessionNumber",
    "referring_physician": "studyInformation/referringPhysicianName",
    "study_description": "studyInformation/studyDescription",
    "study_uid": "studyInformation/studyInstanceUID",
    "patient_position": "measurementInformation/patientPosition",
    "protocol_name": "measurementInformation/protocolName",
    "frame_of_reference_uid": "measurementInformation/frameOfReferenceUID",
    "manufacturer": "acquisitionSystemInformation/systemVendor",
    "model": "acquisitionSystemInformation/systemModel",
    "institution": "acquisitionSystemInformation/institutionName",
}
ALSO_READ = {
    "body_part": "studyInformation/bodyPartExamined",
    "sequence_name": "measurementInformation/sequenceName",
    "serial_number": "acquisitionSystemInformation/deviceSerialNumber",
}
CALENDAR = {
    "birth_date": ("%Y%m%d", "%Y-%m-%d"),
    "study_date": ("%Y%m%d", "%Y-%m-%d"),
    "study_time": ("%H%M%S", "%H:%M:%S"),
}
TRAJECTORIES = ("cartesian", "epi", "radial", "goldenangle", "spiral", "other")
NOT_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")


def parse_xml(text: str, what: str) -> Element:
    """The root of an XML document, with namespaces removed from its tags."""
    if "<!ENTITY" in text:
        raise InputError(f"{what} defines XML entities, which are not accepted. Remove its DOCTYPE.")
    try:
        root = ElementTree.fromstring(re.sub(r"^<\?xml.*?\?>", "", text.strip("\0\ufeff \t\r\n"), flags=re.S))
    except ElementTree.ParseError as error:
        raise InputError(f"{what} is not valid XML ({error}). Check the program that wrote it.") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    return root


def parse_header(text: str) -> Header:
    root = parse_xml(text, "The MRD header")
    if root.tag != "ismrmrdHeader":
        raise InputError("The MRD header has no ismrmrdHeader element. Check the program that wrote it.")
    parameters = _user_parameters(root)
    exam = _exam(root, parameters)
    encodings = root.findall("encoding")
    if not encodings:
        raise InputError(
            "The MRD header has no encoding, so the grid is unknown. Check the program that wrote it."
        )
    space = "reconSpace" if encodings[0].find("reconSpace") is not None else "encodedSpace"
    x, y, z = (_number(encodings[0], f"{space}/fieldOfView_mm/{a}") or 0.0 for a in "xyz")
    matrix, encoded = _matrix(encodings[0], space), _matrix(encodings[0], "encodedSpace")
    if (1, 1, 1) != encoded != matrix and all(n <= size for n, size in zip(encoded, matrix, strict=True)):
        parameters |= stating(central_matrix=encoded)
    if VERSION_KEY not in parameters:
        parameters = _foreign_facts(root, encodings[0]) | parameters
    parameters = _repeats(encodings[0]) | parameters | _links(root)
    frequency_hz = _number(root, "experimentalConditions/H1resonanceFrequency_Hz") or 0.0
    field_t = _number(root, "acquisitionSystemInformation/systemFieldStrength_T")
    notes = list(filter(None, str(parameters.pop("ReaderNotes", "")).split("\n")))
    if not (nucleus := str(parameters.pop("Nucleus", "")).strip()):
        nucleus = nucleus_at(frequency_hz, field_t) or ""
        usual = not field_t and any(nucleus_at(frequency_hz, tesla) == "1H" for tesla in USUAL_FIELDS_T)
        if nucleus != "1H" and frequency_hz and not usual:
            notes.append(nucleus_note(nucleus))
    times_ms = [_number(element, ".") or 0.0 for element in root.iterfind("sequenceParameters/TE")]
    if len(times_ms) > 1 and min(times_ms) > 0:  # MRD lists one for each contrast
        parameters = stating(loops=loops_text({"contrast": echo_loop(times_ms)})) | parameters
    return Header(
        frequency_hz=frequency_hz,
        matrix=matrix,
        fov_mm=(x, y, z),
        nucleus=normalise_nucleus(nucleus or "1H"),
        slices=int(_number(encodings[0], "encodingLimits/slice/maximum") or 0) + 1,
        reference_matrix=_matrix(encodings[1], "reconSpace") if len(encodings) > 1 else None,
        trajectory=encodings[0].findtext("trajectory", "cartesian").strip(),
        echo_time_ms=_number(root, "sequenceParameters/TE"),
        repetition_time_ms=_number(root, "sequenceParameters/TR"),
        flip_angle_deg=_number(root, "sequenceParameters/flipAngle_deg"),
        field_t=field_t,
        exam=exam,
        notes=tuple(notes),
        parameters=parameters,
    )


def _user_parameters(root: Element) -> dict[str, Parameter]:
    parameters: dict[str, Parameter] = {}
    for element in root.iterfind("userParameters/*"):
        value = element.findtext("value", "")
        try:
            kind = {"userParameterLong": int, "userParameterDouble": float}.get(element.tag, str)
            parameters[element.findtext("name", "").strip()] = kind(value)
        except ValueError:
            parameters[element.findtext("name", "").strip()] = value
    version = parameters.get(VERSION_KEY, FORMAT_VERSION)
    if not isinstance(version, int) or version > FORMAT_VERSION:
        raise InputError(
            f"This MRD data has format version {version}, from a newer mrsinode. Upgrade to read it."
        )
    return parameters


def _exam(root: Element, parameters: dict[str, Parameter]) -> Exam:
    """Takes its fields out of `parameters`."""
    exam = {}
    for name in (f.name for f in fields(Exam)):
        value = root.findtext({**EXAM_PATHS, **ALSO_READ}.get(name, "none"), "").strip()
        if name == "serial_number":
            value = value or root.findtext("acquisitionSystemInformation/deviceID", "").strip()
        if name in CALENDAR:
            value = re.sub(r"\D", "", value)[: 6 if name == "study_time" else 8]
        exam[name] = str(parameters.pop(f"Exam.{name}", value))
    return Exam(**exam)


def _links(root: Element) -> dict[str, Parameter]:
    """What ties a scan to its noise scan."""
    noise = (
        dependency.findtext("measurementID", "").strip()
        for dependency in root.iterfind("measurementInformation/measurementDependency")
        if dependency.findtext("dependencyType", "").strip().lower() == "noise"
    )
    coils = root.iterfind("acquisitionSystemInformation/coilLabel/coilName")
    return stating(
        measurement_id=root.findtext("measurementInformation/measurementID", "").strip() or None,
        noise_id=next(noise, "") or None,
        coil_labels="\n".join(" ".join((coil.text or "").split()) for coil in coils).strip() or None,
    )


def _repeats(encoding: Element) -> dict[str, Parameter]:
    limits = (_number(encoding, f"encodingLimits/{loop}/maximum") or 0 for loop in ("average", "repetition"))
    repeats = math.prod(int(limit) + 1 for limit in limits)
    return stating(announced_repeats=repeats if repeats > 1 else None)


def _foreign_facts(root: Element, encoding: Element) -> dict[str, Parameter]:
    """What another program's header says that `Header` has no field for, for `readers.siemens.converted`."""
    encoded, last = _matrix(encoding, "encodedSpace"), _number(encoding, "encodingLimits/average/maximum")
    table = [_number(root, f"measurementInformation/relativeTablePosition/{a}") or 0.0 for a in "xyz"]
    date, time, number = (
        root.findtext(f"measurementInformation/{name}", "")
        for name in ("seriesDate", "seriesTime", "initialSeriesNumber")
    )
    # A sender may give every scan one initial number, so a time is the better mark.
    return stating_series(date, time, "" if time.strip() else number) | stating(
        encoded_space=encoded if encoded[0] > _matrix(encoding, "reconSpace")[0] else None,
        relative_table_mm=table if any(table) else None,
        averages=None if last is None else int(last) + 1,
    )


def _number(parent: Element, path: str) -> float | None:
    text = parent.findtext(path, "").strip()
    try:
        value = float(text.replace(",", ".")) if text else None
        if value is None or abs(value) < 1e15:
            return value
    except ValueError:
        pass
    raise InputError(f"The MRD header's {path} must be a number, not {text[:40]!r}.")


def _matrix(encoding: Element, space: str) -> Shape:
    return as_shape([int(_number(encoding, f"{space}/matrixSize/{a}") or 1) for a in "xyz"])


def _put(parent: Element, path: str, value: object) -> None:
    """Add an element, reusing the parents on its path."""
    if value is None:
        return
    *parents, leaf = path.split("/")
    for tag in parents:
        found = parent.find(tag)
        parent = ElementTree.SubElement(parent, tag) if found is None else found
    ElementTree.SubElement(parent, leaf).text = NOT_XML.sub("?", str(value))


def _schema_value(exam: Exam, name: str) -> str | None:
    """The field as the schema wants it, or None if it has no valid place."""
    value = getattr(exam, name)
    if name in CALENDAR:
        ours, theirs = CALENDAR[name]
        try:
            return datetime.strptime(value, ours).strftime(theirs).zfill(10 if "date" in name else 8)
        except ValueError:
            return None
    if EXAM_PATHS[name].startswith("measurementInformation") and exam.patient_position not in POSITIONS:
        return None
    pattern = {"sex": "[MFO]", "accession_number": "[1-9][0-9]{0,17}"}.get(name, ".+")
    return value if re.fullmatch(pattern, value, re.S) else None


def _typed(value: object) -> Parameter:
    """A Python or numpy value as a long or a finite double, or else as text."""
    if isinstance(value, Integral):
        return int(value) if abs(int(value)) < 2**63 else str(value)
    return float(value) if isinstance(value, Real) and math.isfinite(value) else str(value)


def format_header(header: Header) -> str:
    """XML that validates against the MRD schema."""
    root = Element("ismrmrdHeader", xmlns=NAMESPACE)
    parameters = {**header.parameters, "Nucleus": header.nucleus}
    if VERSION_KEY in parameters:  # a foreign header stays one, and keeps being read with the same care
        parameters[VERSION_KEY] = FORMAT_VERSION
    unplaced = {name: value for name, value in asdict(header.exam).items() if value}
    for name, path in EXAM_PATHS.items():
        _put_before(root, name, header, parameters)
        if (value := _schema_value(header.exam, name)) is not None:
            _put(root, path, value)
            del unplaced[name]
    parameters |= {f"Exam.{name}": value for name, value in unplaced.items()}
    if header.notes:
        parameters["ReaderNotes"] = "\n".join(header.notes)
    _put(root, "experimentalConditions/H1resonanceFrequency_Hz", round(header.frequency_hz))
    for matrix in filter(None, (header.matrix, header.reference_matrix)):
        _put_encoding(ElementTree.SubElement(root, "encoding"), header, matrix)
    _put(root, "sequenceParameters/TR", header.repetition_time_ms)
    echoes = header.loops.get("contrast", Loop()).steps.get("EchoTime", [])
    times_ms: list[float | None] = [round(1e3 * float(time), 9) for time in echoes]
    for time_ms in times_ms or [header.echo_time_ms]:
        _put(root, "sequenceParameters/TE", time_ms)
    _put(root, "sequenceParameters/flipAngle_deg", header.flip_angle_deg)
    _put_parameters(ElementTree.SubElement(root, "userParameters"), parameters)
    ElementTree.indent(root)
    return '<?xml version="1.0"?>\n' + ElementTree.tostring(root, encoding="us-ascii").decode() + "\n"


def _put_before(root: Element, field: str, header: Header, parameters: dict[str, Parameter]) -> None:
    """Add what the schema has just before this field of `Exam`, and take it out of `parameters`."""
    if field == "institution":
        _put(root, "acquisitionSystemInformation/systemFieldStrength_T", header.field_t)
        for number, name in enumerate(str(parameters.pop(Header.coil_labels.key, "")).splitlines()):
            if (system := root.find("acquisitionSystemInformation")) is None:
                system = ElementTree.SubElement(root, "acquisitionSystemInformation")
            _put(label := ElementTree.SubElement(system, "coilLabel"), "coilNumber", number)
            _put(label, "coilName", name)
    elif header.exam.patient_position not in POSITIONS:
        return  # without which measurementInformation is not valid
    elif field == "patient_position":
        _put(root, "measurementInformation/measurementID", parameters.pop(Header.measurement_id.key, None))
    elif field == "frame_of_reference_uid" and (noise := parameters.pop(Header.noise_id.key, None)):
        _put(root, "measurementInformation/measurementDependency/dependencyType", "Noise")
        _put(root, "measurementInformation/measurementDependency/measurementID", noise)


def _put_encoding(encoding: Element, header: Header, matrix: Shape) -> None:
    for space in ("encodedSpace", "reconSpace"):
        for quantity, values in (("matrixSize", matrix), ("fieldOfView_mm", header.fov_mm)):
            for axis, size in zip("xyz", values, strict=True):
                _put(encoding, f"{space}/{quantity}/{axis}", size)
    steps = {"kspace_encoding_step_1": matrix[1], "kspace_encoding_step_2": matrix[2], "slice": header.slices}
    for counter, size in steps.items():
        for part, limit in (("minimum", 0), ("maximum", size - 1), ("center", size // 2)):
            _put(encoding, f"encodingLimits/{counter}/{part}", limit)
    _put(encoding, "trajectory", header.trajectory if header.trajectory in TRAJECTORIES else "other")


def _put_parameters(user: Element, parameters: dict[str, Parameter]) -> None:
    """The schema wants them sorted by type."""
    typed = {key: _typed(entry) for key, entry in parameters.items()}
    for kind, tag in ((int, "Long"), (float, "Double"), (str, "String")):
        for key, entry in typed.items():
            if isinstance(entry, kind):
                element = ElementTree.SubElement(user, f"userParameter{tag}")
                _put(element, "name", key)
                _put(element, "value", entry)
