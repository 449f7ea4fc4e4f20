"""Looking ahead to the next counts, so that particles meet them even if they are exact or far out.

A *plan* is the mean course from the particles' mean, with the rate of each flow tilted by exp(gain * pull). The *gain*
of a flow is how much one event of it adds to the counts in the end, and Newton's method finds the *pull* under which
the course ends where the counts suggest. Round that course the counts are taken as normal: the linear noise
approximation, as in the bridges of Golightly and Sherlock (2019). That gives each particle its own tilts, and an
*outlook* by which to resample before the counts are reached. The weights undo both, so a poor plan costs only time.

With a random walk, the plan runs on through several counts, and the pull shifts the walk's later steps too.
"""

import math

from epinfer._jit import laws
from epinfer._jit.intrinsics import fill
from epinfer._jit.jit import inner
from epinfer._jit.loops import add_multiple, clamp, clear, copy, dot
from epinfer.arrays import Floats
from epinfer.engine.counts.forces import couple, forces_in
from epinfer.engine.counts.state import EXACT, OUTLOOK, State
from epinfer.engine.counts.weighing import fill_arguments, moments

MOST_TURNS, NEAR_ENOUGH = 8, 0.25  # of Newton's method, and the squared standard errors at which it stops
LEAST_NOISE = 0.1  # the variance of an exact count
ENDLESS_NOISE = 1e30  # that of a count that is not to be followed
MOST_LOG_TILT, MOST_PUSH = 4.0, 30.0
# A count with less noise than SHARP is followed boldly. Any other is followed with caution, or a few weights would be
# huge. For each: the power of the outlook, the share of a push that is made, and the least factor that it may give.
SHARP, BOLD, CAUTIOUS = 0.2, (1.0, 1.0, 0.1), (0.7, 0.8, 0.3)
OUTLYING = 8.0  # the squared standard errors by which an outlier moves a plan, besides one for each series
FREEDOM = 5.0  # of the Student t that stands for the normal, besides one for each series
WALK_STEP, MOST_SHIFT = (
    0.05,
    0.5,
)  # by which to find the slope of the force, and the most in one turn of Newton's method


@inner
def aim(s: State, report: int) -> bool:
    """Begin to look ahead to a report. Returns whether anything is counted by its horizon."""
    guide = s.guide
    guide.size[0] = 0
    for later in range(report, s.schedule.horizons[report] + 1):
        for series in range(s.schedule.values.shape[1]):
            if not math.isnan(s.schedule.values[later, series]):
                guide.series[guide.size[0]], guide.reports[guide.size[0]] = series, later
                guide.size[0] += 1
    clear(guide.pull, len(guide.pull))
    return bool(guide.size[0])


@inner
def plan(s: State, report: int) -> None:
    """From the particles with the weights in `scratch.shares`, which sum to 1."""
    guide, count, rows = s.guide, s.guide.size[0], s.cloud.rows[s.cloud.side[0]]
    steps = s.schedule.step_starts[s.schedule.horizons[report] + 1] - s.schedule.step_starts[report]
    for row in range(len(rows)):
        guide.mean[0, row] = dot(rows[row], s.scratch.shares, s.cloud.size[0])
    for turn in range(MOST_TURNS):
        _run_mean(s, report)
        _linearise_laws(s)
        _run_back(s, report)
        distance, greatest = 0.0, 1.0
        for one in range(count):
            guide.change[one] = dot(guide.precision[0, one], guide.miss, count)
            distance += guide.change[one] * guide.miss[one]
        if not distance > NEAR_ENOUGH or turn == MOST_TURNS - 1:
            break
        for step in range(steps):
            for flow in range(guide.gains.shape[1]):
                greatest = max(greatest, abs(dot(guide.gains[step, flow], guide.change, count)))
        for ahead in range(s.schedule.horizons[report] - report):
            for walk in range(s.network.walks):
                shift = _walk_variance(s, report + ahead, walk) * dot(
                    guide.walk_gains[ahead, walk], guide.change, count
                )
                greatest = max(greatest, abs(shift) / MOST_SHIFT)
        add_multiple(guide.change, 1 / greatest, guide.pull, count)
    if _is_out_of_reach(s):  # so go blind
        clear(guide.pull, count)
        _run_mean(s, report)
        for one in range(count):
            guide.noise[one] = ENDLESS_NOISE
        _run_back(s, report)
    s.cloud.cost[0] += (turn + 1) * steps * (150 + 10 * guide.gains.shape[1] * (2 + count * count))


@inner
def _is_out_of_reach(s: State) -> bool:
    """Whether the plan misses a sharp count with no room left to move, as when it has used up the susceptibles. Some
    particles may still reach what their mean cannot, and a linear outlook does not know which."""
    guide, found = s.guide, False
    for one in range(guide.size[0]):
        noise = guide.noise[one]
        gap = guide.miss[one] + noise * guide.pull[one]
        found |= noise < SHARP and gap * gap > noise and guide.precision[0, one, one] * noise > 0.5
    return found


@inner
def _walk_variance(s: State, report: int, walk: int) -> float:
    """Of the step that a walk takes at a report."""
    law = s.numbers.walk_laws[s.cloud.draw[0], walk]
    return laws.width(law) ** 2 if s.schedule.walk_steps[report, walk] else 0.0


@inner
def _run_mean(s: State, report: int) -> None:
    guide, network, schedule, first = s.guide, s.network, s.schedule, s.schedule.step_starts[report]
    for later in range(report, schedule.horizons[report] + 1):
        for step in range(schedule.step_starts[later], schedule.step_starts[later + 1]):
            _step_mean(s, first, step - first)
        state = guide.mean[schedule.step_starts[later + 1] - first]
        for one in range(guide.size[0]):
            if guide.reports[one] == later:
                guide.planned[one], series = 0.0, guide.series[one]
                for row in network.members[network.member_starts[series] : network.member_starts[series + 1]]:
                    guide.planned[one] += state[row]
        for series in range(schedule.values.shape[1]):
            state[network.first_counter + series] *= not schedule.resets[later, series]
        for walk in range(network.walks):
            gain = dot(guide.walk_gains[later - report, walk], guide.pull, guide.size[0])
            state[walk] += _walk_variance(s, later, walk) * gain


@inner
def _step_mean(s: State, first: int, step: int) -> None:
    """By the midpoint rule in continuous time. The exits of timed individuals are tilted here too, though particles
    can follow that only by being resampled. The whole pull would otherwise fall on the other flows."""
    guide, network, theta = s.guide, s.network, s.numbers.theta[s.cloud.draw[0]]
    for walk in range(network.walks):
        for lane in range(network.walks + 1):
            guide.walks[walk, lane] = guide.mean[step, walk] + (WALK_STEP if lane == walk + 1 else 0.0)
    state, length = guide.mean[step], s.schedule.lengths[first + step]
    fill(s.schedule.codes[first + step], theta, theta, guide.walks, theta, network.walks + 1, guide.weights)
    for lane in range(network.walks, -1, -1):
        couple(s, guide.weights, lane, guide.couplings[step])
        forces_in(s, state, guide.couplings[step], guide.forces[lane])
    for walk in range(network.walks):
        for kind in range(network.kinds):
            guide.drifts[step, walk, kind] = (guide.forces[walk + 1, kind] - guide.forces[0, kind]) / WALK_STEP
    for flow in range(guide.gains.shape[1]):
        log_tilt = dot(guide.gains[step, flow], guide.pull, guide.size[0])
        is_tilted = abs(log_tilt) > 0
        guide.tilts[step, flow] = math.exp(clamp(log_tilt, -MOST_LOG_TILT, MOST_LOG_TILT)) if is_tilted else 1.0
    if not network.is_stepped:
        _flow_on(s, step, length / 2, state, guide.middle)
        forces_in(s, guide.middle, guide.couplings[step], guide.forces[0])
    _flow_on(s, step, length, state if network.is_stepped else guide.middle, guide.mean[step + 1])


@inner
def _flow_on(s: State, step: int, length: float, sources: Floats, out: Floats) -> None:
    """Take the mean at a step's start on by this time, with the flows that come from the numbers in `sources`."""
    guide, network, flows, draw = s.guide, s.network, s.network.flows, s.cloud.draw[0]
    clear(out, len(out))
    for row in range(len(out)):
        out[network.older[row]] += guide.mean[step, row]
    for flow in range(len(flows.source)):
        source, kind, tilt, chance = (
            flows.source[flow],
            flows.infects[flow],
            guide.tilts[step, flow],
            s.numbers.flows[draw, flow],
        )
        if kind >= 0:
            exposure = max(guide.forces[0, kind], 0.0) * length
            guide.slopes[step, flow] = sources[source] * chance * tilt * length * math.exp(-exposure)
            chance *= -math.expm1(-exposure) if network.is_stepped else exposure
        elif not network.is_stepped:
            chance *= length / (
                laws.typical(s.numbers.laws[draw, network.law_of[source]]) if network.law_of[source] >= 0 else 1.0
            )
        chance = chance * tilt / (1 - chance + chance * tilt) if network.is_stepped else min(chance * tilt, 1.0)
        moved = min(sources[source] * chance, out[network.older[source]])
        guide.chances[step, flow] = chance
        out[network.older[source]] -= moved
        for row in flows.gains[flows.gain_starts[flow] : flows.gain_starts[flow + 1]]:
            out[row] += moved


@inner
def _linearise_laws(s: State) -> None:
    """Each value becomes a normal measurement of its true number. `miss` is what the pull leaves unexplained."""
    guide, counts = s.guide, s.scratch.counts[0]
    for one in range(guide.size[0]):
        series, report, count = guide.series[one], guide.reports[one], guide.planned[one]
        family, measured, noise = s.schedule.families[series], s.schedule.values[report, series], 0.0
        if family != EXACT:
            counts[0], counts[1] = count + 0.5, 1.05 * count + 1
            fill_arguments(s, series, 2)
            mean, variance = moments(s, family, 0)
            slope = (moments(s, family, 1)[0] - mean) / (counts[1] - counts[0])
            measured, noise = counts[0] + (measured - mean) / slope, variance / slope**2
            if not abs(measured) + noise < math.inf:
                measured, noise = count, ENDLESS_NOISE
        guide.noise[one] = noise + LEAST_NOISE
        guide.miss[one] = measured - count - guide.noise[one] * guide.pull[one]


@inner
def _run_back(s: State, report: int) -> None:
    """The gradient of the counts against the state at each step, the gains, and the precision of what is to come."""
    guide, flows, count, variance = s.guide, s.network.flows, s.guide.size[0], s.guide.variance
    starts, horizon = s.schedule.step_starts, s.schedule.horizons[report]
    for one in range(count):
        clear(guide.gradient[starts[horizon + 1] - starts[report], one], guide.gradient.shape[2])
        clear(variance[one], count)
        variance[one, one] = guide.noise[one]
    for later in range(horizon, report - 1, -1):
        _report_back(s, later, guide.gradient[starts[later + 1] - starts[report]], guide.walk_gains[later - report])
        for step in range(starts[later + 1] - starts[report] - 1, starts[later] - starts[report] - 1, -1):
            for one in range(count):
                _step_back(s, step, one)
            for flow in range(len(flows.source)):
                chance = guide.chances[step, flow]
                events = guide.mean[step, flows.source[flow]] * chance * (1 - chance if s.network.is_stepped else 1.0)
                _add_variance(s, guide.gains[step, flow], events)
            if later == report:
                _invert(variance, guide.precision[step], count)


@inner
def _add_variance(s: State, gains: Floats, variance: float) -> None:
    for one in range(s.guide.size[0]):
        add_multiple(gains, variance * gains[one], s.guide.variance[one], s.guide.size[0])


@inner
def _report_back(s: State, report: int, gradient: Floats, walk_gains: Floats) -> None:
    """Take the gradient from just after a report to just before it."""
    guide, network = s.guide, s.network
    for walk in range(network.walks):
        for one in range(guide.size[0]):
            walk_gains[walk, one] = gradient[one, walk]
        _add_variance(s, walk_gains[walk], _walk_variance(s, report, walk))
    for one in range(guide.size[0]):
        for series in range(s.schedule.values.shape[1]):
            gradient[one, network.first_counter + series] *= not s.schedule.resets[report, series]
        series = guide.series[one]
        for row in network.members[network.member_starts[series] : network.member_starts[series + 1]]:
            gradient[one, row] += guide.reports[one] == report


@inner
def _step_back(s: State, step: int, one: int) -> None:
    guide, network, flows, by_force = s.guide, s.network, s.network.flows, s.guide.forces[0]
    later, gradient = guide.gradient[step + 1, one], guide.gradient[step, one]
    for row in range(len(gradient)):
        gradient[row] = later[network.older[row]]
    clear(by_force, network.kinds)
    for flow in range(len(flows.source)):
        gain = -later[network.older[flows.source[flow]]]
        for row in flows.gains[flows.gain_starts[flow] : flows.gain_starts[flow + 1]]:
            gain += later[row]
        guide.gains[step, flow, one] = gain
        gradient[flows.source[flow]] += guide.chances[step, flow] * gain
        if flows.infects[flow] >= 0:
            by_force[flows.infects[flow]] += guide.slopes[step, flow] * gain
    for row in range(network.first_compartment, len(gradient)):
        if network.load_of[row] >= 0:
            coupling = guide.couplings[step, network.load_of[row]]
            gradient[row] += s.numbers.loads[s.cloud.draw[0], row] * dot(coupling, by_force, network.kinds)
    for walk in range(network.walks):
        gradient[walk] += dot(guide.drifts[step, walk], by_force, network.kinds)


@inner
def _invert(matrix: Floats, inverse: Floats, size: int) -> None:
    """Of a positive definite matrix, by Gauss and Jordan's elimination in place."""
    for row in range(size):
        copy(matrix[row], inverse[row], size)
    for pivot in range(size):
        factor = 1 / inverse[pivot, pivot]
        inverse[pivot, pivot] = 1.0
        for column in range(size):
            inverse[pivot, column] *= factor
        for row in range(size):
            factor = inverse[row, pivot]
            if row != pivot and factor:
                inverse[row, pivot] = 0.0
                add_multiple(inverse[pivot], -factor, inverse[row], size)


@inner
def _compare(s: State, step: int) -> None:
    """For each particle, by how much it would miss the counts under the plan, and the pull that would mend that."""
    guide, count, rows, size = s.guide, s.guide.size[0], s.cloud.rows[s.cloud.side[0]], s.cloud.size[0]
    for one in range(count):
        residuals, gradient = guide.residuals[one], guide.gradient[step, one]
        level = guide.miss[one] + dot(gradient, guide.mean[step], len(gradient))
        for particle in range(size):
            residuals[particle] = level
        for row in range(len(rows)):
            if gradient[row]:
                add_multiple(rows[row], -gradient[row], residuals, size)
    for one in range(count):
        clear(guide.pushes[one], size)
        for other in range(count):
            add_multiple(guide.residuals[other], guide.precision[step, one, other], guide.pushes[one], size)


@inner
def _distance(s: State, particle: int) -> float:
    """By how many standard errors it would miss, squared."""
    total = 0.0
    for one in range(s.guide.size[0]):
        total += s.guide.residuals[one, particle] * s.guide.pushes[one, particle]
    return total


@inner
def _is_sharp(s: State) -> bool:
    is_sharp = False
    for one in range(s.guide.size[0]):
        is_sharp |= s.guide.noise[one] < SHARP
    return is_sharp


@inner
def _is_outlying(s: State) -> bool:
    guide, surprise = s.guide, 0.0
    for one in range(guide.size[0]):
        surprise += guide.pull[one] ** 2 / guide.precision[0, one, one]
    return bool(surprise > OUTLYING + guide.size[0])


@inner
def look_ahead(s: State, step: int) -> None:
    """Put a new outlook in each weight, in place of the old. Its tails are heavy, as a plan holds only nearby.

    On the way to an outlier, the tilts take much from the weights of those who keep up. So a lag then counts in full,
    or resampling would keep only those who fall behind.
    """
    guide, cloud, count = s.guide, s.cloud, s.guide.size[0]
    outlooks, freedom = cloud.rows[cloud.side[0], s.network.walks + OUTLOOK], FREEDOM + count
    power = BOLD[0] if _is_sharp(s) else CAUTIOUS[0]
    is_outlying = _is_outlying(s)
    _compare(s, step)
    for particle in range(cloud.size[0]):
        lead = 0.0
        for one in range(count):
            lead += guide.pull[one] * (guide.miss[one] - guide.residuals[one, particle])
        spread = 1 + _distance(s, particle) / freedom
        outlook = lead if is_outlying and lead < 0 else power * lead / math.sqrt(spread)
        outlook -= power * freedom / 2 * math.log(spread)
        outlook = outlook if abs(outlook) < 1e6 else 0.0
        cloud.log_weights[particle] += outlook - outlooks[particle]
        outlooks[particle] = outlook
    cloud.cost[0] += cloud.size[0] * (20 + count * (len(guide.middle) + count) / 2)


@inner
def steer(s: State, step: int) -> None:
    """Give each particle its tilts."""
    guide, size = s.guide, s.cloud.size[0]
    _, share, least = BOLD if _is_sharp(s) else CAUTIOUS
    _compare(s, step)
    for particle in range(0 if _is_sharp(s) else size):
        factor = share / math.sqrt(1 + _distance(s, particle) / (FREEDOM + guide.size[0]))
        for one in range(guide.size[0]):
            guide.pushes[one, particle] *= factor
    for flow in range(guide.gains.shape[1]):
        tilts, planned = s.cloud.tilts[flow], guide.tilts[step, flow]
        clear(tilts, size)
        for one in range(guide.size[0]):
            add_multiple(guide.pushes[one], guide.gains[step, flow, one], tilts, size)
        for particle in range(size):
            push = 1 + tilts[particle]
            tilts[particle] = planned * (clamp(push, least, MOST_PUSH) if push == push else 1.0)
