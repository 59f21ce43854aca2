"""A camera that looks down, without odometry, through the whole pipeline."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from opcm_ros import Acceleration, Camera, Config, Events, Pipeline, Range
from opcm_ros.simulation.synthetic import SyntheticFlight
from opcm_ros.stream.frames import FLU_FROM_FRD, Mount
from opcm_ros.stream.ground import GroundSensor

CONFIG = Config(window_ms=20, realtime=False, autopilot="px4")
DOWN = Mount.parse("down")


class Steady(SyntheticFlight):
    """At a constant velocity and rate of turn, in the body's forward, left and up."""

    def __init__(self, velocity, turn, pitch=0.0, **more):
        super().__init__(seed=3, duration_s=0.8, speed=2.0, mount="down", **more)
        self.velocity, self.turn = np.array(velocity), np.array(turn)
        self._mount = Rotation.from_rotvec((0, pitch, 0)).as_matrix() @ self._mount
        self._sizes[:] = 0

    def _plan_mover(self, rng, duration_s):
        """A box that slides across, half sunk into the floor."""
        return np.array([0.0, -1.1, -1.75]), np.array([0.0, 1.0, 0.0])

    def _pose(self, t_s):
        t_s -= 0.4
        return Rotation.from_rotvec(self.turn * t_s).as_matrix() @ self._mount, self.velocity * t_s


@pytest.fixture(scope="module")
def hover():
    return SyntheticFlight(seed=4, duration_s=2.0, speed=1.5, mount="down")


@pytest.fixture(scope="module")
def run(hover):
    pipeline = Pipeline(CONFIG, hover.camera)
    return lambda items: list(pipeline.run(items))


def rates(results, camera, mount=DOWN):
    grounds = list(map(GroundSensor(camera, mount, rectify=False).measure, results))
    flows = np.array([ground.flow / ground.duration_s for ground in grounds])
    return flows, np.array([ground.quality for ground in grounds])


def linear_misses(results, flight):
    """In m/s, and in the standard deviations that came with them."""
    truth = [flight.twist(result.t_start_ns, result.t_end_ns)[0] for result in results]
    miss = np.abs(np.nan_to_num([result.linear for result in results]) - truth)
    return miss, miss / np.sqrt([result.twist_variance[:3] for result in results])


def test_a_rangefinder_gives_velocity_and_depth_in_metres(hover, run, judge):
    results = run(hover)[25:]
    miss, sigmas = linear_misses(results, hover)
    assert np.linalg.norm(miss, axis=1).mean() < 0.08
    assert (sigmas < 2).mean() > 0.85
    found = judge(results[-1], hover)
    assert np.nanmedian(np.abs(found.depth / found.true_depth - 1)) < 0.05


def test_flow_for_an_autopilot_does_not_rest_on_odometry(hover, run):
    items = [item for item in hover if getattr(item, "source", "") != "odom"]
    assert np.array_equal(run(list(hover))[-1].flow, run(items)[-1].flow)


def test_a_climb_a_yaw_and_a_tilted_mount_leave_the_flow_below_as_it_is(run):
    flight = Steady((0.8, 0, 0.3), (0, 0, 0.5), pitch=0.25)
    results = run(flight)
    flows, qualities = rates(results, flight.camera, Mount(flight._mount.T))
    for result, flow in zip(results[15:], flows[15:], strict=True):
        t_s = (result.t_end_ns - flight.t_first_ns) * 1e-9 - 0.01
        linear = FLU_FROM_FRD @ flight._mount @ flight.twist(result.t_start_ns, result.t_end_ns)[0]
        height = 1.6 + flight._pose(t_s)[1][2]
        assert flow == pytest.approx(np.array([-linear[1], linear[0]]) / height, abs=0.06)
    assert qualities[15:].min() > 100


def test_a_mover_below_is_left_out(run):
    flight = Steady((0.6, 0, 0), (0, 0, 0), mover=True)
    flows, qualities = rates(run(flight)[15:], flight.camera)
    # The box alone would give an error of 0.7 rad/s.
    assert np.abs(flows - (0, 0.6 / 1.6))[qualities > 0].max() < 0.15
    assert (qualities > 0).mean() > 0.5


def test_a_pure_turn_has_no_heading_and_no_depth(run):
    flight = Steady((0, 0, 0), (0.3, 0.2, 0.4))
    results = run(list(flight))[10:]
    assert np.isnan([result.heading for result in results]).all()
    assert all(np.isnan(result.depth).all() for result in results[::5])
    assert linear_misses(run(flight), flight)[1].max() < 4


def test_a_constant_speed_has_a_time_to_contact_but_no_scale(run):
    flight = Steady((0.5, 0, -0.5), (0, 0, 0))
    results = run(item for item in flight.with_readings() if not isinstance(item, Range))
    assert np.isnan([result.linear for result in results]).all()
    last = results[-1]
    assert np.isnan(last.depth).all()
    truth = flight.truth(last.t_start_ns, last.t_end_ns).depth / 0.5
    assert np.nanmedian(last.time_to_contact / truth) == pytest.approx(1, abs=0.2)


def test_darkness_has_no_quality_and_no_velocity_until_just_after_it_ends(hover, run):
    rng = np.random.default_rng(0)

    def darken(item):
        if not isinstance(item, Events) or not 0.8e9 <= item.t_ns[0] - hover.t_first_ns < 1.4e9:
            return item
        t_ns = np.sort(rng.choice(item.t_ns, 300))
        return Events(t_ns, *rng.integers(0, (346, 260, 2), (300, 3)).T)

    results = run(map(darken, hover.with_readings()))
    qualities, (miss, sigmas) = rates(results, hover.camera)[1], linear_misses(results, hover)
    assert not qualities[48:70].any()
    assert min(result.twist_variance[:3].min() for result in results[48:70]) > 1
    assert sigmas.max() < 5, np.argwhere(sigmas > 5)
    assert qualities[80:].all()
    assert np.linalg.norm(miss[80:], axis=1).mean() < 0.1


def test_the_status_names_an_accelerometer_in_g(hover, run):
    def in_g(item):
        return replace(item, force=item.force / 9.81) if isinstance(item, Acceleration) else item

    assert "accelerometer: it reads in g" in run(map(in_g, hover.with_readings()))[-1].status


def test_a_guessed_camera_has_no_quality(hover):
    guess = Camera.guess(346, 260)
    items = list(hover)[:300]
    assert not rates(Pipeline(CONFIG, guess).run(items), guess)[1].any()
