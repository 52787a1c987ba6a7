"""A finished reconstruction as files, as a summary and as replies to a client."""
