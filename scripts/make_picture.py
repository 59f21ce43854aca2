"""Draw the README's moving picture from a synthetic flight with a mover."""

from itertools import islice
from pathlib import Path

import cv2
import numpy as np

from opcm_ros import Config, FlowResult, Pipeline
from opcm_ros.pictures.panels import counts_to_gray, flow_to_color
from opcm_ros.simulation.synthetic import SyntheticFlight

NEAREST_M, SCALE = 2.0, 0.8


def frame(result: FlowResult) -> np.ndarray:
    events = cv2.cvtColor(counts_to_gray(result.event_image, 2.0), cv2.COLOR_GRAY2BGR)
    nearness = cv2.convertScaleAbs(np.nan_to_num(255 * NEAREST_M / result.depth))
    depth = cv2.applyColorMap(nearness, cv2.COLORMAP_VIRIDIS)
    depth[np.isnan(result.depth)] = 235
    depth[result.moving] = (60, 60, 230)
    panels = np.hstack([events, flow_to_color(result.flow, 130.0), depth])
    return cv2.resize(panels, None, fx=SCALE, fy=SCALE, interpolation=cv2.INTER_AREA)


if __name__ == "__main__":
    flight = SyntheticFlight(seed=7, duration_s=2.0, speed=1.3, mover=True)
    animation = cv2.Animation()
    results = islice(Pipeline(Config(), flight.camera).run(flight), 6, None, 2)
    animation.frames = [frame(result) for result in results]
    animation.durations = [70] * len(animation.frames)
    plain = [cv2.IMWRITE_GIF_QUALITY, 8, cv2.IMWRITE_GIF_DITHER, 3]
    cv2.imwriteanimation(str(Path(__file__).parents[1] / "docs/flight.gif"), animation, plain)
