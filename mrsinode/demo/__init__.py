"""`mrsinode demo`: a simulated head, its reconstructions, and a page that sets them beside the truth."""
