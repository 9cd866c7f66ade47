"""The thresholds by which the points decide something, each with its reason.

The first few are levels of evidence and of size, which many decisions share. A threshold is
*derived* if it follows from a formula or a probability, as its comment then says. All others are
empirical, from the benchmark's clouds. Numbers that trade speed for precision, and the weights
within a score, stay with their code. A tuple of three is by dimension.
"""

import math

# Shared levels

# A difference is clear at the first of these numbers of standard errors. At the second it is sure,
# which a decision needs if it changes what the points are taken to be.
CLEAR_Z, SURE_Z = 2, 3
# This is the chance of a false alarm, and the share of fresh points that a support may miss.
RARE = 0.001
# A share of the mass, or a difference of log likelihoods, under this is not worth any effort.
NEGLIGIBLE = 0.01
# A relative difference under this is no fault, however many points show it.
SLIGHT = 0.05
# These shares mean "a few" and "most".
FEW, MOST = 0.125, 0.5
# Two sizes or errors within this factor are alike. So settings are kept until the cloud has grown
# by it, and then unless they have so many times the error of fresh ones.
ALIKE = 1.25

# Identical rows and rounded values

# A heap, such as a code for missing values, has so many times the rows of the sites around it. The
# peak of rounded values has not. To show in a sample it needs this share of that, and so many rows.
HEAP_CONTRAST, HEAP_SHARE, HEAP_ROWS = 8, 0.03, 10
# A coordinate is rounded if this share of the differences between its tied values are whole steps.
# Copied rows tie too, but at any spacing.
ROUNDED_SHARE = 0.8
# With more rows than this at most sites, rounded values are a histogram: it is smoothed over at
# least so many steps, and a sparse bin in it is no background.
HISTOGRAM_ROWS, HISTOGRAM_STEPS = 2, 1.5

# The dimension

# The scaling curve is on a plateau while it stays this close to a whole number.
PLATEAU_SLACK = 0.3
# A plateau is clear if it lasts so many octaves, and its median is this close to a whole number.
CLEAR_OCTAVES, CLEAR_SLACK = 0.4, 0.2
# A second plateau of so many octaves is reported. A curve needs as many to be believed at once,
# since streets too are straight from one junction to the next.
LONG_OCTAVES = 2.5
# A neighbourhood is flat if its variance off the tangent space is under this share of that along
# one tangent axis.
FLAT = 0.12
# Half of the neighbours lie within 2^(-1/dim) of the radius, so dim · log₂(whole / half) is near 1.
# If it is further off than this they are clumps, which may lie in a line without filling it.
UNEVEN_FILLING = 0.65
# Most neighbourhoods must bear a dimension out, and for a short curve this share more. Another
# dimension that comes within this share of most is reported.
SHARE_MARGIN = 0.2

# Tables

# A direction with less than this share of the largest variance has none but for rounding.
LEAST_VARIANCE = 1e-12
# Directions whose spreads differ by more than this factor hold nothing but errors of arithmetic.
MOST_UNLIKE = 1e14
# Columns with no names are taken for a table if mapping them gains so much log likelihood.
TABLE_GAIN = 0.25
# Images vary in fewer ways than this for each pixel. Ratings, each with its own noise, in more.
WAYS_PER_PIXEL = 1 / 5
# Whitening gains far less unless the spreads along two directions differ by this factor.
ELONGATED = 3
# Fewer levels than this do not show whether a smooth law was rounded to them.
FEWEST_SMOOTH_LEVELS = 6
# Levels lie at least so many standard deviations of a measurement apart, so that a kernel moves
# little mass from one to the next.
LEVELS_APART = 4

# Chains and weights

# Kernels count sites, and not weight, if light and heavy parts differ in weight by this factor.
WEIGHT_DECADES = 100
# A step is a jump if it is so many times the usual one, and more than a standard deviation.
JUMP = 4
# Rows that are worth fewer draws than this may as well be sorted, so they are a chain only if the
# user says so.
FEWEST_CROSSINGS = 4
# A chain is thinned to no fewer rows than this.
FEWEST_DRAWS = 32

# The support

# Derived for a line, where k random points end 1/k of their range short of its end: the hull of k
# neighbours is padded by so many radii over k.
HULL_PADS = (1.0, 2.0, 3.5)
# A stated bound within so many radii is taken to be the edge.
NEAR_BOUND = 2.0
# Neighbours miss an axis, as on one scan line, if det / (trace / dim)^dim of their scatter is less.
LEAST_ROUNDNESS = 0.45
# Derived: a site is isolated if its nearest neighbour is this far, in radii. Among uniform points
# in the plane the chance of that is (1 − 0.6²)³¹, or one in a million.
ISOLATED = 0.6
# Off the support the density falls on a scale of this share of the points' spacing. A solid has
# more edge, so it needs less to keep the tail's mass under 2%.
FALLOFF_SPACINGS, FALLOFF_SPACINGS_OF_A_SOLID = 0.2, 0.1
# The fringe beyond an edge is at most so many spacings wide.
WIDEST_FRINGE = 2.0

# The edge

# A rim whose neighbourhoods are so thick is a fold of the manifold, which goes on there.
FOLD = 0.2
# A rim lies in a tail if the points are so many times as dense a neighbourhood further in. At a
# sharp edge they seem twice as dense, and at a square corner four times.
# If under the second share of a rim is sharp, that part is chance.
TAIL, SHARP_SHARE = 4, 1 / 3
# Derived, but for a little more: the outermost sites lie half the depth of their layer short of
# the edge. Those that are on the edge are not quite the outermost.
RIM_PAD = 0.65

# Bricks

# From so many points on, bricks stand in for polytopes, and the check is screened.
LARGE_CLOUD = 131_072
# Kernels smaller than bricks are not tried if this share of the sites lies in even ones.
EVEN_SHARE = 0.9

# The fit

# A term is background if the fit expects so many times its weight there. Voronoi regions of
# uniform points are almost never so many times their mean size.
BACKGROUND_CAPS = (10.0, 7.0, 5.0)
# Background is a misfit once it takes this share of the kernel's volume.
BACKGROUND_SHARE = 0.6
# So many points' worth pulls toward 0 the slopes and curvatures of a fit, which a few points would
# leave undetermined. As many for each axis pull a mixture's component toward a round one.
RIDGE = 0.5
# So many points' worth for each axis does the same for the covariance of the fit without a support.
# As many pull a component that is freed for an edge toward the plain one.
PRIOR_POINTS = 2
# Without a support, at most this share of the mass lies in a tail that keeps the log finite.
TAIL_MASS = 0.02
# A kernel holds at least so many sites, so that there is something to fit, and at most this share
# of the weight, so that its radius is finite.
FEWEST_SITES, LARGEST_SHARE = 4.0, 0.75
# A kernel narrows for detail by at most this factor at once, and for detail that is at most so many
# of its bandwidths away.
MOST_NARROWING = 8.0
# A place is off the manifold at so many times the distance within which nearly all points lie.
OFF_MANIFOLD = 4
# A tangent space that is found from neighbours may be tilted by this slope.
TILT = 0.1

# Choosing the smoothing

# The counts of neighbours that are tried go up to this share of the points.
MOST_NEIGHBOURS_SHARE = 0.7
# Derived: the mean of |z| for a standard normal z. It turns a standard error into a mean error.
MEAN_ABSOLUTE_Z = math.sqrt(2 / math.pi)
# A change between two counts is bias as far as it exceeds so many of its standard errors. That is
# under `MEAN_ABSOLUTE_Z`, to err toward less smoothing.
NOISE_ALLOWANCE = 0.64
# The bias at a count is so many times that change, for a constant fit and for a polynomial.
BIAS_PER_CHANGE = (3, 1.5)
# A kernel is too thick for the manifold at this mean square offset from it, in bandwidths.
THICK = 0.4
# A candidate is dropped if it is clearly behind in log likelihood, and by this much. A right
# support is often behind by less, since some held-out points fall just beyond it.
LEAST_LEAD = 0.04

# The mixture

# The number of components grows by a factor √2, up to so many, or until so many sizes in a row
# are no better.
MOST_COMPONENTS, FUTILE_SIZES = 32, 2
# A parameter must gain so much log likelihood. Akaike's rule has 1, but a needless component is
# free to go where noise is.
PRICE_OF_A_PARAMETER = 1.3
# A place is surrounded if it lies in the hull of so many neighbours for each dimension. Beyond so
# many dimensions hardly any is.
HULL_NEIGHBOURS, MOST_HULL_DIM = 24, 12
# A cloud lies in a flat if its offsets from that vary at most so many times as much as they do
# between neighbours. Noise gives 1.
BENT = 1.5

# Regular points

# Points are regular if their log volumes have under this share of the variance of random ones.
# A lattice with noise of half a spacing has 0.5, and random points 0.9.
REGULAR = 0.6
# On regular points, an empty ball is a void if its room exceeds the median by so many times the
# way from there to the ninth decile. Among independent points, that makes one in a million.
# On an exact lattice it is one at the second factor times the median.
VOID_SPREADS, LEAST_VOID = 7, 3

# The check of the counts

# Regions hold from so many neighbours, in steps of this factor. A point lies in so many of a size.
SMALLEST_REGION, REGION_STEP, REGIONS_OVER_A_POINT = 16, 3.0, 2
# A region fails if its z exceeds the largest to be expected by this margin, which chance does in
# about one cloud of a thousand. Once it has failed, it passes only below the second value.
FAILING_MARGIN, PASSING_Z = 1.5, 2.5
# Away from a failing region the distance to the neighbours may grow with this slope, which keeps
# the region three bandwidths away.
NARROWING_SLOPE = 0.5

# Maps

# A map has at most this relative standard error at a typical point. If the default has more, so
# many neighbours are tried first, which gives about that among events at distinct places.
NOISIEST_MAP, MAP_NEIGHBOURS = 0.25, 32

# Updates and warnings

# Stored results stay while a fresh estimate at probes is within so many of its standard errors.
# That adds at most 12% to their noise.
SLIGHT_CHANGE = 0.5
# An estimated error above this is reported.
LARGE_ERROR = 0.35
