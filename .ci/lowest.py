"""Prints each stated lower bound as a pin, for the package and its offline extras."""

import runpy

extras = runpy.run_path("kinect2_kde_unwrap/extras.py")
for requirement in (*extras["REQUIRED"], *extras["packages"]("bags", "hdf5", "jpeg", "plot")):
    print(requirement.partition(",")[0].replace(">=", "=="))
