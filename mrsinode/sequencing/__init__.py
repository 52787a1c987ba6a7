"""From a plan or a matrix to a Pulseq sequence."""
