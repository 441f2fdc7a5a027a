"""The numbers behind the navigation rules. Unless a reason is given, they are tuned in simulation.

Distances are measured along the floor, and heights up from it. Amplitudes are in counts, and a
"sigma" is the frame's measured noise.
"""

from ..sensor.packet import IR_SCALE

# --- The floor's brightness ---

# The albedo is measured on the points this near the floor, if there are enough of them.
ON_FLOOR_M = 0.03
MIN_ALBEDO_POINTS = 10
# It is taken low among them, so that a darker tile is not a hole.
ALBEDO_ONE_IN = 4
DEFAULT_FLOOR_ALBEDO = 0.15
# The mean amplitude of noise alone.
NOISE_AMPLITUDE_SIGMAS = 1.64
# The amplitude at which a floor usually has a depth, and at which it always has one.
VISIBLE_SIGMAS = 2.2
BRIGHT_SIGMAS = 3.5

# --- Following the floor ---

# Each sample moves the floor by at most `max_slope`. The first counts as a step of this length.
FIRST_SAMPLE_STEP_M = 0.05
# A floor that rises faster than this, averaged over this distance, is a ramp that goes on rising.
MIN_RAMP_SLOPE = 0.045
SLOPE_WINDOW_M = 0.7
# Multipath sinks a floor in patches. This share of such a dip is ignored, up to this depth, so
# that the floor after it is not an obstacle.
IGNORED_DIP_SHARE = 0.7
MAX_IGNORED_DIP_M = 0.07
# A sample is no longer floor from a little below the obstacle threshold: this share of
# `max_step`, and this much for each metre of distance.
FLOOR_TOLERANCE_SHARE = 0.8
FLOOR_TOLERANCE_M_PER_M = 0.005
# A depth that is not trusted still shows the floor, if it lies on it and has this confidence.
PLAUSIBLE_CONFIDENCE = 0.25
# A sector with fewer samples than this share of the longest only clips a corner of the view.
FULL_SECTOR_SHARE = 0.8

# --- Obstacles ---

# The floor's height is less certain far away, so the obstacle threshold rises from `max_step`.
THRESHOLD_GROWTH_M_PER_M = 0.0065
# A glossy floor has small errors at a low confidence. A point that is less than this above the
# threshold therefore needs this confidence, and to be as bright as a floor that is always seen.
LOW_OBSTACLE_M = 0.1
LOW_OBSTACLE_CONFIDENCE = 0.92
# A point is marked only if this many of four neighbours, at these offsets, have a similar depth.
MIN_NEIGHBOURS = 2
NEIGHBOUR_COLUMNS = 2
NEIGHBOUR_ROWS = 3
NEIGHBOUR_TOLERANCE_M = 0.06
NEIGHBOUR_TOLERANCE_M_PER_M = 0.025
# A reflective sign beyond 18.75 m can have this albedo, and appears 18.75 m nearer. A point that
# is dim enough to be one is not marked if it is isolated: of the four pixels at this offset, which
# is 1.5 m at that range, so many are faint.
REFLECTOR_ALBEDO = 12.0
ISOLATION_PIXELS = 28
MIN_FAINT_AROUND = 3
# The top of a low obstacle is dim and only a few rows high, so few of its own pixels are marked.
# It is followed from the obstacle's front, through samples that keep their height within this and
# are at most this far apart.
TOP_TOLERANCE_M = 0.025
MAX_TOP_STEP_M = 0.6
# A lower top is more likely a bulge that multipath makes in the floor.
MIN_TOP_HEIGHT_M = 0.06
# Points within this distance of an obstacle's nearest one belong to its front. Half of their marks
# are moved onto the top, at this many distances.
FRONT_DEPTH_M = 0.12
TOP_MARK_POSITIONS = 4
# The scan's band reaches this far below the sensor when there is no floor to measure it from.
SCAN_BELOW_SENSOR_M = 0.15

# --- Saturated pixels ---

# They take the depth of the brightest pixel this near that has this confidence, and is their
# glare or bright enough to belong to the same object.
RIM_PIXELS = 3
RIM_CONFIDENCE = 0.4
MIN_RIM_IR = 100 * IR_SCALE
# A reflector can be long, so a rim in the same row is preferred if it is within this share.
SAME_OBJECT_SHARE = 0.3
# White paper saturates a real sensor from this depth on.
SATURATING_DEPTH_M = 0.62
# The assumed depth of a saturated object without a rim.
RIMLESS_DEPTH_M = 0.35
# A rim at more than this share of the floor's depth is the floor itself.
RIM_ON_FLOOR_SHARE = 0.7

# --- Drops and holes ---

# Of this many samples after the floor, so many must be dark or low to mark an edge, and so many to
# stop clearing.
GAP_SAMPLES = 6
EDGE_SAMPLES = 4
LIMIT_SAMPLES = 3
# A sample without a trusted depth is dark below this share of the floor's expected amplitude.
DARK_SHARE = 0.5
# A lower floor is dimmer than this share of the expected amplitude, and then counts without a
# trusted depth. A mirror image is not dimmer, since it adds to the floor's own light.
LOWER_FLOOR_SHARE = 0.85
# An obstacle this dark returns no light from its top, so rays that pass over it clear nothing.
BLACK_ALBEDO = 0.05
# The rays that would hit the floor between an edge and this multiple of its distance, plus a
# margin, are marked in a strip of this width.
EDGE_RAYS_RATIO = 1.5
EDGE_RAYS_MARGIN_M = 0.1
EDGE_STRIP_M = 0.06
# Near an edge, a point within this height of the floor is neither above nor below it.
EDGE_HEIGHT_MARGIN_M = 0.05
# Clearing stops this far before an edge: one costmap cell.
EDGE_CLEARANCE_M = 0.05

# --- Free space ---

# Nav2 ends each clearing ray two cells early, so rays to the floor are this much longer.
OVERSHOOT_M = 0.1
# A point this far below the obstacle threshold is a mirror image or lies in a drop. Its ray clears
# only to the floor's plane.
BELOW_FLOOR_M = 0.15
# A ray without light clears as far as an object of albedo 0.1 would be seen. At the default noise,
# that is this range on the optical axis.
UNLIT_RANGE_M = 9.0
# The light is taken to be weakened, as by a dirty lens, if no surface seems to have this albedo.
# The brightest surface is taken at this percentile.
MIN_SCENE_ALBEDO = 0.15
BRIGHTEST_PERCENTILE = 95
# A scan's beam is open if such a ray has a slope within this, and the frame's noise and light let
# it clear at least this far, or to `max_depth`.
LEVEL_SLOPE = 0.02
MIN_OPEN_RANGE_M = 7.5

# A frame clears nothing if the sensor pitches faster than this, in radians a second. The decoder
# corrects a turn within a frame, but not a pitch.
MAX_PITCH_RATE = 0.2

# --- Neighbouring sectors ---

# How many sectors on each side are consulted. An edge takes their median, so that it needs their
# support. The others take the most cautious value.
EDGE_SECTORS = 2
LIMIT_SECTORS = 1
FLOOR_REACH_SECTORS = 1
SKYLINE_SECTORS = 4
BACKGROUND_SECTORS = 2

# --- Where marks are placed ---

# A voxel layer clears every voxel that a ray passes, so rays that skim a low obstacle erase it just
# as it leaves the view. Within this distance, half of its marks are therefore put on the floor, in
# a voxel that only rays to that floor reach.
GROUNDED_WITHIN_M = 4.5
# The other half are raised to this height, for layers that ignore low points.
RAISED_MARK_M = 0.27
# For the same reason, half of a taller obstacle's marks are lowered by one voxel.
LOWERED_BY_M = 0.13
