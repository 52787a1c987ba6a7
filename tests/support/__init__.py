"""Helpers that tests share: real files, external tools and writers of synthetic vendor files."""
