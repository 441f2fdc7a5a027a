"""Print what another Kinect's light costs, over sequences of simulated frames."""

from itertools import product

import numpy as np

from kinect2_kde_unwrap import Decoder, Settings
from kinect2_kde_unwrap.evaluation.rates import INLIER_M
from kinect2_kde_unwrap.sensor.geometry import WHITE_AMPLITUDE
from kinect2_kde_unwrap.simulation import Box, Conditions, Pose, SensorModel, Simulator, make_scene

FRAMES = 50
CLEAN_FRAMES = 5
# The scene, its seed, and the amplitude of the other sensor's light in counts.
CASES = (("long_hall", 301, 30), ("room", 302, 30), ("long_hall", 303, 12))
# A target at this distance is this many times as bright as that light.
TARGET_M = 2.0
TARGET_RATIO = 4


def main() -> None:
    print("Each cell: the most wrong depths in a frame, frames over 2%, and the target's share.")
    print(f"{'':30}{'after clean frames':>22}{'from the start':>22}{'paper':>22}")
    for (name, seed, amplitude), samples in product(CASES, ("all", "one_sample", "one_frequency")):
        albedo = TARGET_RATIO * amplitude * TARGET_M**2 / WHITE_AMPLITUDE
        target = Box(Pose((0, 0, TARGET_M + 0.1)), (0.45, 0.6, 0.2), albedo)
        simulator = Simulator((*make_scene(name, seed), target), seed, SensorModel().flawed())
        presets, truth = ("default", "default", "paper"), simulator.truth()
        decoders = [
            Decoder(simulator.calibration, Settings.preset(each), "cpu") for each in presets
        ]
        for packet in simulator.packets(CLEAN_FRAMES):
            decoders[0].decode(packet)

        simulator.conditions = Conditions(second_sensor=amplitude, second_sensor_samples=samples)
        is_target, wrong, kept = np.isclose(truth, TARGET_M), [], []
        for frame in range(CLEAN_FRAMES, CLEAN_FRAMES + FRAMES):
            packet = simulator.packet(frame)
            errors = np.abs(np.array([each.decode(packet).depth for each in decoders]) - truth)
            wrong.append(np.mean(errors > INLIER_M, axis=(1, 2)))
            kept.append(np.mean(errors[:, is_target] < INLIER_M, axis=1))
        columns = zip(np.transpose(wrong), np.mean(kept, axis=0), strict=True)
        cells = (f"{each.max():.1%}, {(each > 0.02).sum()}, {share:.0%}" for each, share in columns)
        print(f"{name:10}{amplitude:3} {samples:16}" + "".join(f"{cell:>22}" for cell in cells))


if __name__ == "__main__":
    main()
