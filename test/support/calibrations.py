"""A user's calibration, in both formats."""

IAI_IR = """\
%YAML:1.0
cameraMatrix: !!opencv-matrix
   rows: 3
   cols: 3
   dt: d
   data: [ 3.70e+02, 0., 2.5e+02, 0.,
       371., 210., 0., 0., 1. ]
distortionCoefficients: !!opencv-matrix
   rows: 1
   cols: 5
   dt: d
   data: [ 1.0e-01, -2.0e-01, 1e-3, 2e-3, 5.0e-02 ]
"""
ROS_CAMERA = """\
image_width: 512
image_height: 424
camera_matrix: {rows: 3, cols: 3, data: [370, 0, 250, 0, 371, 210, 0, 0, 1]}
distortion_model: plumb_bob
distortion_coefficients: {rows: 1, cols: 5, data: [0.1, -0.2, 0.001, 0.002, 0.05]}
"""


def write_iai_folder(folder, shift_mm=20):
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "calib_ir.yaml").write_text(IAI_IR)
    (folder / "calib_depth.yaml").write_text(f"%YAML:1.0\n---\ndepthShift: {shift_mm}\n")
    return folder


def _matrix(name, rows, values):
    head = f"{name}: !!opencv-matrix\n   rows: {rows}\n   cols: {len(values) // rows}\n   dt: d\n"
    return f"{head}   data: {list(values)}\n"


def write_iai_color(folder, k1=0.0):
    """With the simulator's colour camera."""
    lens = _matrix("cameraMatrix", 3, [1081.37, 0, 959.5, 0, 1081.37, 539.5, 0, 0, 1])
    lens += _matrix("distortionCoefficients", 1, [k1, 0, 0, 0, 0])
    pose = _matrix("rotation", 3, [1, 0, 0, 0, 1, 0, 0, 0, 1]) + _matrix(
        "translation", 3, [-0.052, 0, 0]
    )
    write_iai_folder(folder)
    (folder / "calib_color.yaml").write_text(f"%YAML:1.0\n{lens}")
    (folder / "calib_pose.yaml").write_text(f"%YAML:1.0\n{pose}")
    return folder
