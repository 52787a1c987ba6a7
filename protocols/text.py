"""The character set of scanners."""


def western(raw: bytes) -> str:
    """Windows-1252, as scanners write it, or Latin-1 if there is a byte that it lacks."""
    try:
        return raw.decode("cp1252")
    except UnicodeDecodeError:
        return raw.decode("latin-1")
