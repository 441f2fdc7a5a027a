"""Every decoder setting: its name, default, range and help."""

from dataclasses import dataclass
from typing import Any, ClassVar

from .errors import InputError
from .options import Options, option
from .sensor.calibration import EXACT_P0_SCALE, LIBFREENECT2_P0_SCALE
from .sensor.packet import MAX_RANGE_M

# The kernels' work arrays are sized for these.
MAX_RADIUS = 8
MAX_HYPOTHESES = 3
# The ranking table stores this many hypotheses in each cell.
TABLE_HYPOTHESES = 2
_BOX_VALUES = 6
Floats = tuple[float, ...]
_PAPER_NOISE_MODELS = ("quadratic", "tangent", "inverse")
# The settings that only the ranking by residuals reads.
_RESIDUAL_SETTINGS = ("unwrapping_variance", "residual_weights", "multipath_phase", "wrap_around")


@dataclass(frozen=True)
class Settings(Options):
    """`Settings()` is the `default` preset. Lists go by frequency: 80, 16, 120 MHz."""

    min_depth: float = option(0.5, "Nearest depth reported, in metres", 0.1, MAX_RANGE_M)
    max_depth: float = option(MAX_RANGE_M, "Farthest depth reported, in metres", 0.1, MAX_RANGE_M)
    confidence_threshold: float = option(0.5, "Depth below this confidence is rejected", 0, 1)

    radius: int = option(2, "Radius r of the vote's square, in pixels", 1, MAX_RADIUS)
    hypotheses: int = option(
        2, "Hypotheses that each pixel keeps; the table has two", 1, MAX_HYPOTHESES
    )
    kernel_scale: float = option(0.32, "Scale h of the vote's kernel, in metres", 0.01, 10)
    spatial_sigma_ratio: float = option(0.7, "Sigma of the spatial weight, over r", 0.2, 10)
    min_weight_sum: float = option(0.5, "Regulariser p_min of the confidence", 0.001, 100)
    unwrapping_variance: float = option(6.0, "residuals: scale s1^2 of their likelihood", 0.1, 1000)
    phase_variance: float = option(3.0, "Scale s2^2 of the paper's phase likelihood", 0.1, 1000)
    residual_weights: Floats = option(
        (0.068, 1.469, 0.1028), "residuals: cost of (80, 16), (80, 120), (16, 120)", 1e-6, 1000
    )
    fusion_weights: Floats = option(
        (0.4, 0.0, 0.6), "Relative weight of each frequency's range", 0, 1000
    )
    wrap_around: bool = option(True, "residuals: add hypotheses that straddle the 18.75 m wrap")
    far_hypotheses_vote: bool = option(
        True, "Let ranges beyond max_depth vote, so that far surfaces do not come out near"
    )
    saturation_amplitude: float = option(
        0.4 * 65535, "A pixel whose amplitudes sum to this has no vote", 1, 1e6
    )
    p0_scale: float = option(EXACT_P0_SCALE, "Radians per count of the P0 tables", 9e-5, 1e-4)

    phase_filter: str = option(
        "adaptive", "Filter on the phasors", choices=("adaptive", "bilateral", "none")
    )
    adaptive_passes: int = option(3, "Filter passes: up to 3, 9 or 21 pixels wide", 1, 3)
    adaptive_tolerance: float = option(
        4.0, "Squared difference, over that which noise explains, where a neighbour ends", 1, 1000
    )
    adaptive_contrast: float = option(0.06, "Relative difference that counts as noise", 0, 1)
    adaptive_target_snr: float = option(
        300.0, "Signal-to-noise power ratio at which the filter stops widening", 1, 1e4
    )
    sensor_noise: float = option(
        0.0, "Noise of a 16 MHz phasor component, in counts; 0 measures it in each frame", 0, 1000
    )
    bilateral_sigma: float = option(3.0, "Spatial sigma of the bilateral filter", 0.3, 100)
    bilateral_min_amplitude: float = option(3.0, "Dimmer pixels' phases are not compared", 0.1, 1e4)
    bilateral_sharpness: float = option(7.213475, "Penalty on a phase difference", 0, 25)

    noise_model: str = option(
        "measured",
        "Source of the phase noise: the adaptive filter, or one of the paper's three models",
        choices=("measured", *_PAPER_NOISE_MODELS),
    )
    signal_snr: float = option(12.0, "measured: the ratio at which a signal is half sure", 0.1, 1e4)
    multipath_phase: float = option(
        0.12, "measured, residuals: phase error at any signal, radians", 0.01, 3
    )
    alias_albedo: float = option(0.95, "measured: albedo to allow for beyond 18.75 m", 0.01, 100)
    alias_margin: float = option(6.3, "measured: sigmas by which a signal must beat it", 0, 10)
    alias_confidence: float = option(
        0.35, "measured: the most confidence that it has if it does not", 0, 1
    )
    noise_gamma: Floats = option((3.57, 2.7, 4.35), "inverse: gamma", 1e-3, 1000)
    noise_sigma_z: Floats = option((3.57, 2.7, 4.35), "tangent: sigma_z", 1e-3, 1000)
    noise_g0: Floats = option(
        (-3.549793908, -4.335841127, -3.368205575), "quadratic: constant term", -1000, 1000
    )
    noise_g1: Floats = option(
        (0.8211288451, 1.259642407, 0.6447928035), "quadratic: linear term", -1000, 1000
    )
    noise_g2: Floats = option(
        (-0.002601348899, -0.005478390508, -0.0009627273649), "quadratic: square term", -10, 10
    )
    noise_a0: Floats = option(
        (5.64173671, 4.31705182, 6.84453530), "quadratic: amplitude where it begins", 1e-3, 1000
    )
    min_phase_noise: float = option(0.001, "Floor of the paper's noise models, radians", 0, 1)

    cloud_stride: int = option(1, "Take every n-th row and column into the cloud", 1, 16)
    cloud_organized: bool = option(True, "Keep the cloud's grid, with NaN for rejected points")
    threads: int = option(
        0, "CPU threads; 0 takes up to four cores, in the node only one if that keeps up", 0, 64
    )
    cuda_device: int = option(0, "Index of the GPU", 0, 63)

    # New settings go last, since programs may give the others by position.
    ranking: str = option(
        "auto",
        "How hypotheses are ranked: by a fitted table, or by their residuals as in the paper. "
        "auto uses the table unless you change a setting that only the residuals use",
        choices=("auto", "table", "residuals"),
    )
    harmonic: float = option(
        0.02, "measured: harmonic to allow for beyond what is learnt, over the signal", 0, 1
    )
    motion_weight: float = option(8.0, "measured: how much signs of motion count", 0, 1000)
    foreign_weight: float = option(
        10.0, "measured: how much signs of another sensor count", 0, 1000
    )
    max_albedo: float = option(
        1.0, "table: a range that implies a brighter surface is doubted", 0.1, 1e4
    )
    cloud_row_stride: int = option(0, "Take every n-th row instead; 0 is cloud_stride", 0, 64)
    cloud_fields: str = option(
        "all",
        "all is x y z intensity confidence; xyz leaves the last two out; sigma adds `depth_sigma`",
        choices=("all", "xyz", "sigma"),
    )
    history_frames: int = option(
        0, "measured: past frames that a still pixel takes in; 0 keeps frames independent", 0, 1000
    )

    mount_height: float = option(
        0.0, "The sensor's height in metres, within 0.1; 0 is unknown", 0, 10
    )
    mount_pitch: float = option(
        0.0, "Radians that it looks down, within 0.2; 0 is unknown", -1.5, 1.5
    )
    mount_roll: float = option(
        0.0, "Radians that its right side is lowered, within 0.7; 3.14 is upside down", -6.3, 6.3
    )
    scan_min_height: float = option(
        0.05, "Lowest point in the scan, in metres above the floor", 0, 10
    )
    scan_max_height: float = option(1.5, "Highest point in the scan", 0, 10)

    correct_multipath: bool = option(
        False, "Subtract the range that light adds when it bounces between surfaces"
    )

    body_boxes: Floats = option(
        (),
        "The robot's own parts, which neither mark nor clear: x_min, x_max, y_min, y_max, z_min, "
        "z_max of each box, in metres. x is forward, y left and z up, from `base_frame` or else "
        "from the floor below the lens",
        -100,
        100,
    )
    max_step: float = option(
        0.02, "Highest step that the robot can climb, in metres; higher ones are marked", 0.01, 1
    )
    max_drop: float = option(
        0.095,
        "Deepest step that it can descend, in metres. Multipath can sink a flat floor by 0.08",
        0.02,
        1,
    )
    max_slope: float = option(0.22, "Steepest ramp that it can drive on, in radians", 0.02, 0.7)
    smooth_depth: bool = option(
        False,
        "Average each depth with neighbours that differ only by noise. Dim surfaces get smoother, "
        "but their small bumps lose up to 60% of their height",
    )

    NEEDS: ClassVar[dict[str, dict[str, tuple[Any, ...]]]] = {
        " ".join(_RESIDUAL_SETTINGS): {"ranking": ("residuals",)},
        "max_albedo": {"ranking": ("table",)},
        "ranking signal_snr multipath_phase alias_albedo alias_margin alias_confidence harmonic "
        "motion_weight foreign_weight history_frames": {"noise_model": ("measured",)},
        "phase_variance min_phase_noise": {"noise_model": _PAPER_NOISE_MODELS},
        "noise_gamma": {"noise_model": ("inverse",)},
        "noise_sigma_z": {"noise_model": ("tangent",)},
        "noise_g0 noise_g1 noise_g2 noise_a0": {"noise_model": ("quadratic",)},
        "adaptive_passes adaptive_tolerance adaptive_contrast adaptive_target_snr sensor_noise": {
            "phase_filter": ("adaptive",)
        },
        "adaptive_target_snr": {"adaptive_passes": (2, 3)},
        "bilateral_sigma bilateral_min_amplitude bilateral_sharpness": {
            "phase_filter": ("bilateral",)
        },
        "threads": {"backend": ("cpu", "auto")},
        "cuda_device": {"backend": ("cuda", "auto")},
    }

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.min_depth >= self.max_depth:
            raise InputError(
                f"min_depth ({self.min_depth:g}) must be below max_depth ({self.max_depth:g})"
            )
        if self.scan_min_height >= self.scan_max_height:
            raise InputError("scan_min_height must be below scan_max_height")
        if self.noise_model == "measured" and self.phase_filter != "adaptive":
            raise InputError(
                f"noise_model 'measured' needs phase_filter 'adaptive', not '{self.phase_filter}'; "
                "change noise_model first, or start from the 'paper' preset"
            )
        _check_boxes(self.body_boxes)
        if sum(self.fusion_weights) <= 0:
            raise InputError("fusion_weights must not all be zero")
        count = len(self.fusion_weights)
        for name, value in vars(self).items():
            expected = count * (count - 1) // 2 if name == "residual_weights" else count
            if isinstance(value, tuple) and name != "body_boxes" and len(value) != expected:
                raise InputError(
                    f"{name} has {len(value)} values, but the {count} frequencies of "
                    f"fusion_weights need {expected}"
                )

    def switches(self) -> dict[str, Any]:
        return super().switches() | {"ranking": "table" if self.uses_table else "residuals"}

    def idle(self, **outside: Any) -> list[str]:
        messages = super().idle(**outside)
        if self.uses_table and self.hypotheses > TABLE_HYPOTHESES:
            messages.append("hypotheses above 2 has no effect unless ranking is residuals")
        return messages

    @property
    def cloud_strides(self) -> tuple[int, int]:
        """The steps between the cloud's rows, and between its columns."""
        return self.cloud_row_stride or self.cloud_stride, self.cloud_stride

    @property
    def uses_table(self) -> bool:
        """Whether hypotheses are ranked by the fitted table, and not by their residuals."""
        if self.noise_model != "measured":
            return False
        if self.ranking != "auto":
            return self.ranking == "table"
        specs = self.specs()
        is_tuned = any(getattr(self, name) != specs[name].default for name in _RESIDUAL_SETTINGS)
        return not is_tuned and self.hypotheses <= TABLE_HYPOTHESES

    @classmethod
    def preset(cls, name: str = "default", **changes: Any) -> "Settings":
        """The preset `default`, `paper` or `libfreenect2`, with any settings changed."""
        if name not in PRESETS:
            raise InputError(f"preset must be one of {', '.join(PRESETS)}, got {name!r}")
        return cls().replace(**{**PRESETS[name], **changes})


def _check_boxes(values: Floats) -> None:
    if len(values) % _BOX_VALUES:
        raise InputError(
            f"body_boxes has {len(values)} values, but each box needs six: "
            "x_min, x_max, y_min, y_max, z_min, z_max"
        )
    for i in range(0, len(values), 2):
        if values[i] >= values[i + 1]:
            box, axis = i // _BOX_VALUES + 1, "xyz"[i % _BOX_VALUES // 2]
            raise InputError(
                f"body_boxes: in box {box}, {axis}_min ({values[i]:g}) must be below "
                f"{axis}_max ({values[i + 1]:g})"
            )


_PAPER: dict[str, Any] = {
    "radius": 5,
    "spatial_sigma_ratio": 0.5,
    "kernel_scale": 0.0239282226563**0.5 * 6.25 / 3,
    "unwrapping_variance": 2.0,
    "residual_weights": (1.0, 18.0, 1.0218),
    "fusion_weights": (1 / 3**2, 1 / 15**2, 1 / 2**2),
    "wrap_around": False,
    "far_hypotheses_vote": False,
    "p0_scale": EXACT_P0_SCALE,
    "phase_filter": "bilateral",
    "noise_model": "quadratic",
}
# Each preset names the same settings, so that switching between them leaves nothing behind.
PRESETS: dict[str, dict[str, Any]] = {
    "default": {name: Settings.specs()[name].default for name in _PAPER},
    "paper": _PAPER,
    "libfreenect2": {
        **_PAPER,
        "residual_weights": (1.0, 10.0, 1.0218),
        "fusion_weights": (1 / 3, 1 / 15, 1 / 2),
        "p0_scale": LIBFREENECT2_P0_SCALE,
    },
}

# For the docs and --help: the few that users change come first.
GROUPS: dict[str, list[str]] = {
    title: names.split()
    for title, names in {
        "Everyday": "min_depth max_depth confidence_threshold correct_multipath smooth_depth "
        "history_frames threads cuda_device",
        "The cloud": "cloud_stride cloud_row_stride cloud_organized cloud_fields",
        "Navigation": "mount_height mount_pitch mount_roll body_boxes max_step max_drop max_slope "
        "scan_min_height scan_max_height",
        "Guards": "alias_albedo alias_margin alias_confidence max_albedo harmonic motion_weight "
        "foreign_weight signal_snr saturation_amplitude",
        "Filter": "phase_filter adaptive_passes adaptive_tolerance adaptive_contrast "
        "adaptive_target_snr sensor_noise bilateral_sigma bilateral_min_amplitude "
        "bilateral_sharpness",
        "Ranking": "ranking hypotheses fusion_weights p0_scale unwrapping_variance "
        "residual_weights multipath_phase wrap_around",
        "Vote": "radius kernel_scale spatial_sigma_ratio min_weight_sum far_hypotheses_vote",
        "Noise models": "noise_model phase_variance noise_gamma noise_sigma_z noise_g0 noise_g1 "
        "noise_g2 noise_a0 min_phase_noise",
    }.items()
}
