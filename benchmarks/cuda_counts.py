"""Prints what a frame costs with the CUDA back end, as far as that can be counted without a GPU.

It uses the tests' emulated GPU, so it needs g++, the extra `cuda12` or `cuda13`, and a machine with
no NVIDIA driver. It takes about a minute.
"""

import sys
import time
from pathlib import Path
from statistics import median

import numpy as np

from kinect2_kde_unwrap import Decoder, Settings
from kinect2_kde_unwrap.products.table import PRODUCTS
from kinect2_kde_unwrap.sensor.packet import HEIGHT, WIDTH
from kinect2_kde_unwrap.simulation import Conditions, Simulator, make_scene

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "test"))
from support import emulated_gpu, nvrtc

# In radians a second.
TURN_RATE = 1.0
# Jetson Orin's.
ARCHITECTURE = 87
TIMED_PRODUCTS = ("depth_rect", "ir_rect", "points")
TIMED_ROUNDS = 100


def print_instructions(gpu, decoder, still, turning):
    counts = []
    for packet in (still, turning):
        gpu.instructions.clear()
        survey = decoder.decode_products(packet, TIMED_PRODUCTS).survey
        assert bool(survey.turn.rate) == (packet is turning)
        counts.append(gpu.instructions.copy())
    used = nvrtc.resources(ARCHITECTURE)
    print(f"{'PTX instructions a pixel':26}{'still':>8}{'turning':>9}  registers")
    for name, resources in used.items():
        per_pixel = [each[name] / (HEIGHT * WIDTH) for each in counts]
        print(f"{name:26}{per_pixel[0]:8.0f}{per_pixel[1]:9.0f}{resources.registers:11}")
    totals = [each.total() / (HEIGHT * WIDTH) for each in counts]
    print(f"{'total':26}{totals[0]:8.0f}{totals[1]:9.0f}\n")
    print(f"instructions, turning over still: {totals[1] / totals[0]:.2f}")


def print_registers():
    architectures = nvrtc.architectures()
    used = [kernel for each in architectures for kernel in nvrtc.resources(each).values()]
    print(
        f"for sm_{', '.join(map(str, architectures))}: "
        f"{sum(each.spill_bytes for each in used)} bytes spilled, "
        f"at most {max(each.registers for each in used)} registers"
    )


def print_download(gpu, decoder, packet):
    gpu.bytes.clear()
    decoder.decode_products(packet, ["depth"])
    print(f"downloaded for depth alone: {gpu.bytes['downloaded'] / 1e6:.2f} MB")


def print_host_time(gpu, decoder, packet):
    """Leaves out the emulator's own time, and so also the time that a real driver would take."""
    cpu = Decoder(decoder.calibration, Settings(threads=1), "cpu")
    layouts = {name: PRODUCTS.layout(name, decoder.settings) for name in TIMED_PRODUCTS}
    out = {name: np.empty(*layout) for name, layout in layouts.items()}

    def cpu_seconds(timed):
        start = time.thread_time() - gpu.own_cpu_s
        timed.decode_products(packet, TIMED_PRODUCTS, out)
        return time.thread_time() - gpu.own_cpu_s - start

    cpu_seconds(decoder)
    # The host still finds this frame's results in its buffers, so it does the same work.
    gpu.runs_work = False
    ratios = [cpu_seconds(decoder) / cpu_seconds(cpu) for _ in range(TIMED_ROUNDS)]
    print(f"host CPU time, over the one-thread CPU back end's: {median(ratios):.2f}")


def main():
    if not emulated_gpu.install():
        sys.exit("this needs CuPy, on a machine without an NVIDIA driver")
    room = Simulator(make_scene("room"))
    still = room.packet()
    turning = Simulator(room.scene, conditions=Conditions(turn_rate=TURN_RATE)).packet()
    with emulated_gpu.plugged_in() as gpu:
        decoder = Decoder(room.calibration, backend="cuda")
        print_instructions(gpu, decoder, still, turning)
        print_registers()
        print_download(gpu, decoder, still)
        print_host_time(gpu, decoder, still)


if __name__ == "__main__":
    main()
