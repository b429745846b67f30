"""The constants that steer the loop. Those that users may choose are in ``Settings``.

The *target* is the η at which a run ends. The fit's *accuracy* is the error of its own that should
bring η there.
"""

# Shares of the target
DEFAULT_RTOL = 1e-2
AIM = 0.92  # so that the next estimate is likely to be below the target
CERTIFIED_APPROACH = 1.3  # a certified run aims at so many times it from afar, as steps overshoot
PUSH = 0.6  # of η, is the target of a run that has reached its own, or hovers above it
# By dimension and degree; linear elements and tetrahedra are dear.
MESH_AIMS = {(2, 1): 0.7, (2, 2): 0.5, (2, 3): 0.5, (3, 1): 0.8, (3, 2): 0.7}
DEAR_MESH_AIM = 0.6  # of that, where the fit is dear: its cost grows with the samples' cube
MESH_SLACK = 1.2  # the mesh stays while its part is within this factor of its aim
MESH_LEAD = 5  # it waits while the rest is so many times its part, which that would blur
MOST_GAIN = 4  # in one step, the fit aims no further below its part of η

# Meshes
MESH_GROWTH = (1.5, 3.0)  # a new mesh voids all solves; so the earlier ones cost twice the last
PEAK = 8  # over its surroundings, an indicator shows a singularity
SINGULAR = 1.0  # there, its square falls only as this power of the volume

# The learned fit
FIRST_ERROR = 0.1  # stands in for η over the flux before there is an estimate
FIRST_OVERESTIMATE = {"exact": 2.0, "sampled": 1.6}  # its part of η over its own error, until known
ERROR_RATE = 0.8  # errors fall about as this power of the number of samples
MAX_DEGREE = 100  # in one parameter; beyond it, Hermite polynomials leave the float range
MAX_ROUNDS = 5  # of growth in one step, before the estimate corrects the accuracy
DEAR_SAMPLES = 4000  # from here on a round costs more than the estimate that may end the run
ROUND_PROGRESS = 0.95  # a round that leaves more of the error ends the step
FEW_TERMS = 100  # unless it has no more terms, whose error is too noisy to tell
THREADED_TERMS = 600  # from here on, factorisations gain from threads

# The Galerkin sweep
SWEEP_GAIN = 10  # stands for MOST_GAIN, as its error follows its tolerance
PROBING_GAIN = 2  # does so where the rank may pass its limit, to see how fast it grows
RANK_RATE = 0.6  # ranks grow about as this power of the accuracy
SWEEP_PER_NODE = 6000  # of the sum of the ranks' cubes, costs about as much as a node of the mesh
LEAST_LEFT = 0.75  # of the planned aim; a finer sweep would cost more than another step
COARSE_FIT = 2  # times the mesh's part, is fine enough on a mesh that will be left
CONFIRMED_CHANCE = 1.1  # is what a confirming estimate adds to η_alg for chance
EXACT_MARGIN = 0.5  # of its tolerance; the exact η adds the mesh's part to it, and not in squares
OFF_TARGET = 2  # a sweep whose error is so many times its accuracy has failed
LEAST_TILT = 0.02  # of a law's width; a smaller one would gain nothing, and need its own tables
RANK_RATES = (0.3, 0.8)  # an observed rate outside of these is put down to chance
TELLING_RANK = 48  # smaller ranks say little of how they will grow
QUICK_DRAWS = 150  # up to here it takes the same time

# Samples
PROJECTION_SHARE = 0.35  # of the accuracy; the errors add in squares, and solves are dear
BASIS_SHARE = 0.02  # of the accuracy, is what a spatial basis may miss of a solution
FIELD_SHARE = 0.3  # of the projection's accuracy, is the separated field's typical error
SWEPT_FIELD = 0.06  # the same for a sweep, in whose ranks that error would show as noise
SKEWED = 15  # beyond this overestimate, far tails rule the fit, where projections are not checked
RELUCTANCE = 2  # a run that has solved for every sample keeps to that, unless it is far dearer

# Goals, whose errors are in units of their targets
GOAL_MESH_AIMS = {(2, 1): 0.65, (2, 2): 0.4, (2, 3): 0.4, (3, 1): 0.7, (3, 2): 0.6}
GOAL_PROJECTION = 0.1  # the projection's aim
GOAL_FIELD = 3  # the separated field's error over the accuracy's square; most of it averages out
DUAL_BASIS_SHARE = 0.1  # of the accuracy, is what the basis may miss of a solution or its dual
SOLUTION_WEIGHT = 0.3  # of the solution's relative error, where the goals' choose the terms
VALIDATING_POINTS = (1024, 4096)  # the least and the most projections that measure the fit
MEAN_POINTS = 24  # the most of them for each sample, where a mean needs more
MEAN_AIM = 0.6  # of those
HARMLESS_RESIDUAL = 1e-3  # of the flux; a smaller residual is no sign of a faulty solver
MOST_CHECKS = 4  # batches of solves that measure the mesh and the projection

# Trains
ROUNDING = 0.02  # of η, for the exact estimator, which weighs the tails that more would spoil
SAMPLED_ROUNDING = 0.2  # of the fit's error; finer, the ranks would hold mostly noise
COMPRESSION = 3  # times the rounding; what is dropped joins η in squares, and hardly shows
FIT_WIDTH = 0.4  # for the exact estimator; under a wider law, η_alg dominates
MAX_WIDTH = 1.4  # of a tilted law; beyond it, its own far tails would draw all the terms
DAMPING, DAMPING_PER_MODE = 0.5, 0.125  # of ALS, in which each core fits a share of the noise
START_TERMS = 1000  # at most, in the start of the paper's ALS, whose eigenvectors are dear
START_TOL = 1e-7  # its spatial basis comes from a Gram matrix, which resolves no more

# Estimates
MAX_SPREAD = 0.45  # of log a; beyond it, the exact η over the flux is far from the energy error
STEERING_POINTS = (64, 256)  # the least and the most of a sampled estimate
CONFIRMING_POINTS = (320, 1024)  # of one that may end the run, so that luck cannot
SAMPLES_PER_POINT = 8  # the dearer the fit, the more points pay
NEAR = 1.1  # a steering estimate within this factor of the target is followed by a confirming one
PILOT_CERTIFICATES = 32  # steer a certified run; only a step that may be the last gets a full set
VERIFYING_POINTS = 24  # the most at which the finer meshes are solved
OPAQUE_POINTS = 64  # of a confirming estimate, for each parameter of a user's function

# Stalls
RATE_SPAN = 8  # a rate is observed over this growth of the mesh
RATE_SHARE = 0.25  # of max_nodes; below it, a slow rate may be that of a layer not yet resolved
STEP_PROGRESS = 0.97  # a step makes progress if η falls below this share of the best so far
LEAST_RATE = 0.15  # and faster than this power of the samples, or no budget would do
FEW_SAMPLES = 400  # up to which a fit is too cheap for that to matter
RECOVERY = 0.5  # or below this share of the last steps': early lognormal fits can be far off

# Costs in multiplications of a large matrix product, from measured ratios
PER_SECOND = 8e9  # on a slow core
KERNEL_COST = 1e9  # of compiling one
PAIR_PRODUCTS = 6  # of the exact estimator, at each quadrature point
PAIRS = (64, 384)  # what padding and compression make of their number
SAMPLED_COST = 200 * 900  # at each quadrature point, for the points of a typical step
SOLVE_COSTS = {2: (400, 1.5), 3: (200_000, 1.0)}  # by dimension: a factor, and the unknowns' power
PROJECTION_COST = 250  # in solves: the basis, its checks and its matrices

# Forecasts for the limits, as measured
SPARE_SECONDS, SPARE_BYTES = 0.6, 100e6  # for kernels of a new shape, and all that is small
WITH_TRAIN = 1.4  # the time of a fit and its train, over the fit's
QUICK_SAMPLES = 1000  # up to here a fit takes the same time
NODE_BYTES = {2: (20_000, 150), 3: (60_000, 600)}  # of a mesh's tables and factors, and each mode
LEAST_SHARE = 0.3  # of those bytes, is what solves alone need
LEAST_NODE_SECONDS = 5e-6  # of a first step, on a fast core
LATE = 1.05  # work is cut short at so many times max_seconds
