"""From placed readouts to a scan that is ready for its method."""
