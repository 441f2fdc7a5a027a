import numpy as np
import pytest

from kinect2_kde_unwrap import InputError
from kinect2_kde_unwrap.sensor import clock
from kinect2_kde_unwrap.sensor.packet import CODE_VALUES, PACKET_BYTES, USED_BYTES, pack, unpack


@pytest.mark.parametrize(
    ("sub_image", "row", "column", "code", "value"),
    [
        (0, 0, 1, 255, 255),
        (4, 211, 258, 257, 258),
        (8, 212, 510, 1023, 16320),
        (5, 423, 7, 1408, -512),
    ],
)
def test_a_code_lands_on_its_unmirrored_pixel(sub_image, row, column, code, value):
    start = (sub_image * 424 + (row if row < 212 else 635 - row)) * 704
    packet = bytearray(PACKET_BYTES)
    bits = code << 11 * (column // 4 + 128 * (column % 4))
    packet[start : start + 704] = bits.to_bytes(704, "little")
    samples = unpack(packet).reshape(9, 424, 512)
    assert samples[sub_image, row, 511 - column] == value
    assert np.count_nonzero(samples) == 1


def test_every_code_survives_packing():
    samples = np.random.default_rng(0).choice(CODE_VALUES, (3, 3, 424, 512))
    samples[..., [0, -1]] = 0
    np.testing.assert_array_equal(unpack(pack(samples)), samples)
    np.testing.assert_array_equal(unpack(pack(samples)[:USED_BYTES]), samples)


def test_a_sample_beyond_the_codes_saturates():
    assert np.isnan(unpack(pack(np.full((3, 3, 424, 512), -2e4)))[..., 1:-1]).all()


@pytest.mark.parametrize("size", [0, USED_BYTES - 1, PACKET_BYTES - 704, PACKET_BYTES + 1])
def test_a_wrong_packet_size_is_reported(size):
    with pytest.raises(InputError, match=f"{size} bytes"):
        unpack(bytes(size))


@pytest.mark.parametrize("drift", [-1e-4, 0, 1e-4])
def test_stamps_follow_the_exposure_through_jitter_drift_and_the_wrap(drift):
    device, rng = clock.DeviceClock(), np.random.default_rng(0)
    errors = []
    for frame in range(9000):
        exposure_ns = 10**15 + frame * clock.FRAME_NS
        next_ticks = round((frame + 1) * clock.FRAME_NS * (1 + drift) / clock.TICK_NS)
        arrival_ns = exposure_ns + clock.FRAME_NS + round(rng.exponential(5e6))
        errors.append(device.stamp_ns((next_ticks - 10**6) % 2**32, arrival_ns) - exposure_ns)
    assert np.abs(errors[100:]).max() < 2e6


@pytest.mark.parametrize("jump_s", [-100, 100])
def test_stamps_follow_a_jump_of_the_host_clock(jump_s):
    device = clock.DeviceClock()
    device.stamp_ns(0, 1000 * 10**9)
    arrival_ns = (1000 + jump_s) * 10**9
    assert device.stamp_ns(267, arrival_ns) == arrival_ns - clock.FRAME_NS


def test_lost_frames_are_counted_but_not_late_ones_or_restarts():
    assert clock.lost_by_sequence(2**32 - 2, 1) == 2
    assert clock.lost_by_sequence(500, 0) == 0
    assert clock.lost_by_intervals([33, 34, 100, 33, 66, 33, -900, 33]) == 3
    assert clock.lost_by_intervals([33, 34, 56, 10, 33, 33]) == 0
