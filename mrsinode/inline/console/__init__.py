"""The operator's page: `server` runs it, `routes` lists what it can ask for, and `page/` is its files."""
