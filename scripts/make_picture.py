"""Renew the README's moving picture: python scripts/make_picture.py"""

from itertools import islice
from pathlib import Path

import cv2

from opcm_ros import Config
from opcm_ros.cli.starting import start_pipeline
from opcm_ros.pictures.panels import Painter
from opcm_ros.simulation.synthetic import SHOWPIECE, SyntheticFlight

PICTURE = Path(__file__).resolve().parents[1] / "docs/flight.gif"
FIRST_WINDOW, EVERY, FRAME_MS = 8, 3, 110
FULL_COLOR_PX_S = 100.0

if __name__ == "__main__":
    flight = SyntheticFlight(**SHOWPIECE)
    painter = Painter(FULL_COLOR_PX_S, flight.t_first_ns)
    results = start_pipeline(Config(), flight.camera).run(flight)
    animation = cv2.Animation()
    animation.frames = [painter.draw(each) for each in islice(results, FIRST_WINDOW, None, EVERY)]
    animation.durations = [FRAME_MS] * len(animation.frames)
    plain = [cv2.IMWRITE_GIF_QUALITY, 8, cv2.IMWRITE_GIF_DITHER, 3]
    if not cv2.imwriteanimation(str(PICTURE), animation, plain):
        raise SystemExit(f"cannot write {PICTURE}")
    print(f"{PICTURE}: {len(animation.frames)} frames, {PICTURE.stat().st_size / 1e6:.1f} MB")
