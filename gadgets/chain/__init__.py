"""The gadget interface, and the chain that configures and runs gadgets."""
