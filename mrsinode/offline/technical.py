"""What is known to be technical, and so may stay under `--anonymize`. Everything else goes."""

import re
from dataclasses import replace

from recon_core.model.facts import FACTS, Parameter
from recon_core.model.header import Header
from recon_core.model.loops import NUMERIC_KEYS, Loop, loops_text

IDENTIFYING = (
    Header.acquisition_date, Header.acquisition_time, Header.measurement_id, Header.noise_id,
    Header.coil_labels, Header.scans_used,
)  # fmt: skip
CONDITION = re.compile(r"(?i)on|off|[a-z]|\d{1,2}")
SAMPLING = re.compile("full|elliptical|weighted|unknown")
WORDS = {  # what the facts that are text may hold
    Header.sampling: SAMPLING,
    Header.edit_condition: CONDITION,
    Header.localisation: re.compile("fid|press|slaser|steam|echoes|none"),
    Header.sequence_signature: re.compile("[0-9a-f]{32,64}"),
}
LIPID = re.compile(r"(?i)lipid|fat|scalp")  # which the methods look for anywhere in a name
TISSUE_WORDS = """
    abdomen adipose air anterior aorta apex apical arm artery atrium back background basal blood body bone
    bottle brain brainstem breast calf caudate cavity central centre center cerebellum cerebrum chest
    cingulate contralateral control core cortex cortical csf ctv cyst deep disc edema enhancing fat fluid
    frontal gland glioma gm gray grey gtv head healthy heart hemisphere hippocampus infarct inferior inner
    insula ipsilateral kidney label lateral left leg lesion lipid liver lobe lower lung lv marrow matter
    medial mid muscle myocardium necrosis neck normal occipital oedema oil other outer outside pancreas
    parietal pelvis peripheral phantom pons pool posterior prostate ptv putamen reference region right rim roi
    rv scalp scar septum skin skull sphere spine spleen stroke subcutaneous superior temporal thalamus
    thigh tissue tube tumor tumour upper ventricle ventricles vessel vial voi voxel wall water white wm
    zone
""".split()  # noqa: SIM905


def tissue_words(name: str) -> str:
    """A label's name with only its words for tissues and places: `Tumour` of `SmithTumour`."""
    words = re.findall(r"\d+|[A-Z]+(?![^\W\d_A-Z])|[^\W\d_][^\W\d_A-Z]*", name)
    kept = [word for word in words if word.lower() in TISSUE_WORDS]
    small = [word for word in words if word.isdecimal() and len(word) < 3]
    if kept and len(small) < 2 and len(kept) + len(small) == len(words):  # more numbers could be a date
        return re.sub(r"[^\w -]", " ", name).strip()
    if (lipid := LIPID.search(name)) and not any(map(LIPID.search, kept)):
        kept.append(lipid[0].lower())
    return " ".join(kept)


def technical_parameters(header: Header) -> dict[str, Parameter]:
    """The user parameters that are facts of ours. A sequence's own may hold anything, also as a number."""
    kept = {fact.key for fact in FACTS.values() if fact not in IDENTIFYING}
    parameters = {key: value for key, value in header.parameters.items() if key in kept}
    for fact, known in WORDS.items():
        if not known.fullmatch(str(parameters.get(fact.key))):
            parameters.pop(fact.key, None)
    if header.loops:
        loops = {name: _technical(loop) for name, loop in header.loops.items()}
        parameters[Header.loops.key] = loops_text(loops)
    return parameters


def _technical(loop: Loop) -> Loop:
    steps = {key: values for key, values in loop.steps.items() if key in NUMERIC_KEYS}
    if conditions := loop.steps.get("EditCondition"):
        plain = all(CONDITION.fullmatch(str(condition)) for condition in conditions)
        steps["EditCondition"] = conditions if plain else [str(conditions.index(own)) for own in conditions]
    return replace(loop, steps=steps, descriptions={}, pulses={})
