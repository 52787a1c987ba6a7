"""What our Pulseq files and our reader agree on."""

FORMAT_VERSION = 1  # of the definitions that we add

MAX_BLOCKS = 1_000_000  # of one file

# Our k along read, phase and slice is these signs times Pulseq's along x, y and z. Each Pulseq axis is the
# protocol's own gradient, and our read axis points against that. x and y rest on a real scan; z does not.
SIGNS = (1, -1, -1)

# The label SET indexes the definition `Roles`, as Pulseq has no label for water. Noise has the label NOISE.
ROLES = ("signal", "water", "reference")
