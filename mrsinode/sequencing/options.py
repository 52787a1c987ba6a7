"""The options of `sequence`. `mrsinode --help` loads this module, so it imports nothing heavy."""

from mrsinode.options import Kind, Option

SEQUENCE = (
    Option("encodes", Kind.FILE, "An encode table, such as a plan's encodes.json."),
    Option("matrix", Kind.SIZES, "Or a matrix along read, phase and slice; 1 is a single voxel.", "16x16"),
    Option("sampling", Kind.TEXT, "full (the default), central, elliptical or weighted.", "S"),
    Option("central", Kind.SIZES, "Play only this many encodes nearest the centre.", "5x5"),
    Option("averages", Kind.WHOLE, "Repeats of each encode, or of the centre if weighted.", "N"),
    Option("rapid", Kind.WHOLE, "RAPID-SI: blip through R lines of phase in each readout.", "R"),
    Option("rapid_order", Kind.TEXT, "centric (the default), or sequential as published.", "O"),
    Option("references", Kind.WHOLE, "Repeats of RAPID-SI's reference. Default: 4.", "N"),
    Option("scanner", Kind.FILE, "The scanner's limits. Default: cautious ones at 3 T.", "FILE.toml"),
    Option("pulseq_format", Kind.TEXT, "1.5 (the default), or 1.4 for an older interpreter.", "V"),
    Option("nucleus", Kind.TEXT, "Such as 31P. Default: the table's, or 1H.", "N"),
    Option("fov_mm", Kind.TEXT, "The field of view. Default: the table's.", "240x240x15"),
    Option("voi_mm", Kind.TEXT, "The volume that press or slaser selects.", "80x80x15"),
    Option("slab_mm", Kind.NUMBER, "The slab that fid selects; 0 for a hard pulse.", "D"),
    Option("te_ms", Kind.NUMBER, "The echo time. Default: 30 for press, 35 for slaser, least for fid.", "T"),
    Option("tr_ms", Kind.NUMBER, "The repetition time.", "T"),
    Option("flip_deg", Kind.NUMBER, "The excitation. Default: 90, or for fid the Ernst angle.", "A"),
    Option("samples", Kind.WHOLE, "Of each readout. Default: 1024, or 512 with --rapid.", "N"),
    Option("bandwidth_hz", Kind.NUMBER, "The spectral width. Default: by nucleus and field.", "B"),
    Option("suppression_hz", Kind.NUMBER, "The width of water suppression; 0 for none.", "B"),
    Option("water", Kind.SWITCH, "Play a water reference, or not. Default: if water is suppressed."),
    Option("water_central", Kind.SIZES, "Give the water reference only these central encodes.", "8x8"),
    Option("water_tr_ms", Kind.NUMBER, "The water reference's own repetition time.", "T"),
    Option("dummies", Kind.WHOLE, "Shots without a readout. Default: until the signal is steady.", "N"),
    Option("noise_readouts", Kind.WHOLE, "Readouts without RF. Default: 8192 samples' worth.", "N"),
    Option("trigger", Kind.FLAG, "Wait for the cardiac trigger before each shot."),
    Option("trigger_delay_ms", Kind.NUMBER, "From the trigger to the excitation. Default: the least.", "T"),
)
