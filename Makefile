# Both targets install what they need into a virtual environment of their own.
PYTHON ?= python3
ifeq ($(ROS_DISTRO),)
VENV ?= .venv
EXTRAS := test,ros-wheels
else
# A sourced ROS 2 brings rclpy, and is built against NumPy 1.
VENV ?= .venv-$(ROS_DISTRO)
VENV_FLAGS := --system-site-packages
EXTRAS := test
PINS := 'numpy<2'
endif

.PHONY: demo test install

demo: install
	$(VENV)/bin/python -m kinect2_kde_unwrap.ros.demo $(ARGS)

# Node tests often wait, so three workers keep two cores busy.
test: install
	$(VENV)/bin/python -m pytest -n 3 --dist loadfile $(ARGS)

install: $(VENV)/installed

$(VENV)/installed: setup.py kinect2_kde_unwrap/extras.py
	$(PYTHON) -m venv $(VENV_FLAGS) $(VENV)
	touch $(VENV)/COLCON_IGNORE
	$(VENV)/bin/python -m pip install --quiet --editable '.[$(EXTRAS)]' $(PINS)
	touch $@
