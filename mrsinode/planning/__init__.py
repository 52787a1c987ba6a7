"""Planning the encodes of a compartment scan."""
