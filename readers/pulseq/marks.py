"""How a scan's header says that Pulseq made it. This is all that a scan without a sequence imports."""

import re

from recon_core.model.header import Header

KIND = "pulseq"  # the `scan_kind` of a scan that has not been given its sequence
INTERPRETER = re.compile(r"pulseq|^external(_|$)", re.I)
NEEDS = "This is a Pulseq scan, whose k, timing and dwell are only in its sequence"


def signature_in(variant: str) -> str:
    """Siemens' interpreter puts the signature where other sequences state their variant."""
    return (
        variant.lower() if re.fullmatch(r"[0-9a-fA-F]{32}([0-9a-fA-F]{8}|[0-9a-fA-F]{32})?", variant) else ""
    )


def awaits_sequence(header: Header) -> bool:
    if header.states(Header.localisation):
        return False
    return header.scan_kind == KIND or bool(header.sequence_signature)


def announcing(header: Header) -> Header:
    """An MRD header, marked if it gives a signature or names the interpreter, and lacks its sequence."""
    named = INTERPRETER.search(header.exam.sequence_name) and not header.states(Header.format_version)
    if header.states(Header.localisation) or not (named or header.sequence_signature):
        return header
    return marked(header, signature_in(header.sequence_signature.strip()))


def marked(header: Header, signature: str) -> Header:
    """The header of a Pulseq scan, which says what it needs."""
    which = f"the .seq file with the signature {signature}" if signature else "its .seq file"
    needs = f"{NEEDS}. Give {which}, or a folder that holds it, with --seq."
    return header.having(scan_kind=KIND, sequence_signature=signature or None, lacking=needs).noting(needs)
