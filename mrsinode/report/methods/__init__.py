"""The sections of the report that belong to one method."""
