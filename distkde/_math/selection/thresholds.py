"""The thresholds by which the points decide something, each with its reason.

One is *derived* if it follows from a formula or a probability, as its comment then says. All others
are empirical, from the benchmark's clouds. Numbers that trade speed for precision, and the weights
within a score, stay with their code. A tuple of three is by dimension.
"""

import math

# Identical rows and rounded values

# A heap, such as a code for missing values, has so many times the rows of the sites around it. The
# peak of rounded values has not. To show in a sample it needs this share of it, and so many rows.
HEAP_SHARE, HEAP_ROWS, HEAP_CONTRAST = 0.03, 10, 8
# A coordinate is rounded if so many values are tied, and this share of their differences is this
# near to whole steps. Copied rows tie too, but at any spacing.
ROUNDED_VALUES, ROUNDED_SHARE, ROUNDING_SLACK = 4, 0.8, 0.02
# Tied sites lie on a lattice, and so are not copies, if most are this near to the median spacing.
LATTICE_SLACK = 0.06
# With more rows than this at most sites, rounded values are a histogram: it is smoothed over at
# least so many steps, and a sparse bin in it is no background.
HISTOGRAM_ROWS, HISTOGRAM_STEPS = 2, 1.5
# Tied rows are events that were snapped to sites, and not copies, if the sites' weights follow
# their volumes with this z-score.
SNAPPED_Z = 3

# The dimension

# The scaling curve is on a plateau while it stays this close to a whole number.
PLATEAU_SLACK = 0.3
# A plateau is clear if it lasts so many octaves, and its median is this close to a whole number.
# The second value is for long plateaus, where a steady offset means a fractal.
CLEAR_OCTAVES, CLEAR_SLACK = 0.4, (0.22, 0.18)
# A second plateau of so many octaves is reported. A curve needs more, since streets too are
# straight from one junction to the next.
RIVAL_OCTAVES, CURVE_OCTAVES = 2, 3
# A neighbourhood is flat if its variance off the tangent space is under this share of that along
# one tangent axis.
FLAT = 0.12
# Half of the neighbours lie within 2^(-1/dim) of the radius, so dim · log₂(whole / half) is near 1.
# Outside this range they are clumps, which may lie in a line without filling it.
EVENLY_FILLED = (0.4, 1.7)
# The share of flat neighbourhoods that bears out a dimension, and that for a short curve. A lower
# dimension that comes within the margin is reported.
FLAT_SHARE, FLAT_SHARE_OF_CURVE, FLAT_SHARE_MARGIN = 0.5, 0.75, 0.2
# The cloud is of mixed dimension if this share of its points reads a dimension that is so far off.
DISSENTING_SHARE, DISSENT = 0.3, 1.2

# Whitening

# A direction with less than this share of the largest variance has none but for rounding.
LEAST_VARIANCE = 1e-12
# Whitening is tried if the spreads along two directions differ by the first of these factors.
# Within the second they are alike.
ELONGATED, ALIKE = 6, 1.25

# The support

# Derived for a line, where k random points end 1/k of their range short of its end: the hull of k
# neighbours is padded by so many radii over k.
HULL_PADS = (1.0, 2.0, 3.5)
# A stated bound within so many radii is taken to be the edge.
NEAR_BOUND = 2.0
# Sites within this many radii of a face of the hull are a scan line, if they are this share of all.
LINE_WIDTH, LINE_SHARE = 0.05, 1 / 8
# Neighbours miss an axis, as on one scan line, if det / (trace / dim)^dim of their scatter is less.
LEAST_ROUNDNESS = 0.45
# Derived: a site is isolated if its nearest neighbour is this far, in radii. Among uniform points
# in the plane the chance of that is (1 − 0.6²)³¹, or one in a million.
ISOLATED = 0.6
# A site is on the edge if the hull leaves less than this share of its Voronoi region. The second
# value is for steps of rounding that are longer than the radius.
EDGE_SHARE = (1 / 2, 1 / 8)
# Off the support the density falls on a scale of this share of the points' spacing. A solid has
# more edge, so it needs less to keep the tail's mass under 2%.
FALLOFF_SPACINGS = (0.2, 0.2, 0.1)

# Bricks

# From so many points on, bricks stand in for polytopes, and the check is screened.
LARGE_CLOUD = 2**17
# A brick is uneven if a count in it has this z-score, or if it has an empty part with room for so
# many sites. Derived: each then fails about one uniform brick in a thousand, which costs only time.
UNEVEN_Z, EMPTY_ROOM = 3.7, (8.5, 9.5, 10.5)
# Kernels smaller than bricks are not tried if this share of the sites lies in even ones, whose
# counts vary at most so many times as much as chance has it.
EVEN_SHARE, EVEN_DISPERSION = 0.9, 1.05

# The fit

# A term is background if the fit expects so many times its weight there. Voronoi regions of
# uniform points are almost never so many times their mean size.
BACKGROUND_CAPS = (10.0, 7.0, 5.0)
# Background is a misfit once it takes this share of the kernel's volume.
BACKGROUND_SHARE = 0.6
# In points: the penalty on slopes and curvatures, which a few points would leave undetermined.
RIDGE = 0.5
# In points for each axis: the same for the covariance of the fit without a support.
PRIOR_POINTS = 2
# Without a support, at most this share of the mass lies in a tail that keeps the log finite.
TAIL_MASS = 0.02
# A radius holds at least so many sites, so that ties leave something to fit, and at most this share
# of the weight, so that it is finite.
FEWEST_SITES, LARGEST_SHARE = 4.0, 0.75
# A constant fit narrows once the slope that it leaves has about this z-score, up to so many times.
NARROWING_Z, MOST_NARROWING = 3, 8

# Choosing the smoothing

# The neighbour counts that are tried: from so many, with and without a support, to this share.
FEWEST_NEIGHBOURS, FEWEST_WITHOUT_SUPPORT, MOST_NEIGHBOURS_SHARE = 5, 8, 0.7
# Derived: the mean of |z| for a standard normal z. It turns a standard error into a mean error.
MEAN_ABSOLUTE_Z = math.sqrt(2 / math.pi)
# A change between two counts is bias as far as it exceeds so many of its standard errors. That is
# under `MEAN_ABSOLUTE_Z`, to err toward less smoothing.
NOISE_ALLOWANCE = 0.64
# The bias at a count is so many times that change, for a constant fit and for a polynomial.
BIAS_PER_CHANGE = (3, 1.5)
# For a constant fit it is at least the first of these times the median distance from the quadratic
# fit, less the second times that fit's standard error.
BIAS_PER_DISAGREEMENT = (1.18, 0.8)
# Mean log likelihoods tie within the first of these. The search ends at the second below the best.
LIKELIHOOD_TIE, LIKELIHOOD_DROP = 0.01, 0.1
# A place is off the manifold at so many times the distance within which nearly all points lie.
OFF_MANIFOLD = 4
# Near a place that distance is so many times its neighbours' rms offset from their tangent space,
# which may be tilted by this slope.
USUAL_OFFSET, TILT = 3, 0.1
# A kernel is too thick for the manifold at this mean square offset from it, in bandwidths.
THICK = 0.4

# Choosing the form

# A difference is clear at so many standard errors. If the forms tie, an edge stays if the points on
# it bear it out, or if doing without raises the estimated error at the points by this factor.
CLEAR_Z, PRICE_OF_NO_EDGE = 2, 2.5
# A rule is passed over if its mass is so far from 1, for one with up to so many times its error.
MASS_TOLERANCE, PRICE_OF_MASS = 0.015, 1.5
# The fringe is so wide that this share of fresh points is to be expected beyond it, but at most so
# many spacings.
UNCOVERED_SHARE, WIDEST_FRINGE = 0.001, 2.0

# The mixture

# The numbers of components that are tried, until so many in a row are no better.
MIXTURE_SIZES, FUTILE_SIZES = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32), 2
# In log likelihood. Akaike's rule has 1, but a needless component is free to go where noise is.
PRICE_OF_A_PARAMETER = 1.3
# In draws for each axis: how strongly a component is drawn toward a round one.
ROUNDNESS_PRIOR = 0.5
# In draws: the same toward the plain component from which a refit starts.
REFIT_PRIOR = 2.0
# A place is surrounded if it lies in the hull of so many neighbours for each dimension. Beyond so
# many dimensions hardly any is.
HULL_NEIGHBOURS, MOST_HULL_DIM = 24, 12
# Beyond the hull, the support ends where the density has faded to this share.
FADED = 0.001
# Up to three dimensions, the mixture gives way where it is so many standard errors from the local
# fit. With less than this share of the blend it is left out.
DISOWNING_Z, LEAST_MIXTURE_SHARE = 6, 0.25
# With no more points than this, a support must also make them likelier than a mixture does.
FEW_FOR_AN_EDGE = 500
# A cloud lies in a flat if its offsets from that vary at most so many times as much as they do
# between neighbours. Noise gives 1.
BENT = 1.5

# Regular points

# Derived: the standard deviation of the log of a Voronoi region's volume, among independent points.
VOLUME_SPREADS = (0.80, 0.57, 0.44)
# Points are regular if that variance is under this share of the usual. Their counts are taken to
# vary as much less, but by no less than the second share.
REGULAR, LEAST_DISPERSION = 0.5, 0.25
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
# In a large cloud a small region is counted only if a node around its centre has this share of the
# z-score that fails the smallest. Derived: an excess that four nodes share leaves each a half.
SUSPECT_SHARE = 0.55
# However many points show it, a smaller relative difference is no misfit.
LEAST_MISFIT = 0.05
# For the paper's estimator it is this, which covers its bias at an edge. So it is for its mass.
PAPERS_OWN_BIAS = 0.25
# Away from a failing region the distance to the neighbours may grow with this slope, which keeps
# the region three bandwidths away. Its narrowing ends at so many bandwidths of the rule.
NARROWING_SLOPE, NARROWING_REACH = 0.5, 8.0

# Updates

# The settings are chosen again once the cloud has grown by this factor, and taken if the old ones
# have so many times their error. With less growth, no fixed rule falls that far behind.
RETUNING_GROWTH, STALE_ERROR = 1.25, 1.2
# Stored results stay while a fresh estimate at probes is within so many of its standard errors.
# That adds at most 12% to their noise.
SLIGHT_CHANGE = 0.5

# Warnings

# Of the weight, in regions that belie the estimate; and of the mass, beyond what noise explains.
NOTABLE_MISFIT, NOTABLE_MASS = 0.01, 0.05
# Rows are a chain if near ones correlate so much, though under this share of the points have their
# nearest neighbour within this share of the rows. Sorted rows and scans do not come back.
CHAIN_CORRELATION, CHAIN_STAYING, CHAIN_WINDOW = 0.5, 0.5, 1 / 16
# An estimated error is reported above the first of these if the choice is in doubt, and above the
# second in any case. The choice is in doubt if all errors are within the factor.
NOTABLE_ERROR, LARGE_ERROR, INDIFFERENCE = 0.15, 0.35, 1.1
# For the paper's estimator: with fewer effective points in a kernel, the result is noise.
FEWEST_IN_KERNEL = 2.0
