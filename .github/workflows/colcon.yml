# Builds and tests the package as a user of each ROS 2 distribution would.
name: colcon

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    name: ${{ matrix.distro }}
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        distro: [humble, jazzy, kilted]
    container:
      image: ros:${{ matrix.distro }}-ros-base
      # Each process that publishes images maps 64 MiB of shared memory.
      options: --shm-size=2g
    defaults:
      run:
        shell: bash
    env:
      DEBIAN_FRONTEND: noninteractive
    steps:
      - uses: actions/checkout@v4
        with:
          path: src/kinect2_kde_unwrap
          fetch-depth: 0 # the tests check out the released commits

      - name: Install the dependencies
        run: |
          apt-get update
          apt-get install -y --no-install-recommends libusb-1.0-0-dev
          rosdep update --rosdistro "$ROS_DISTRO"
          rosdep install --from-paths src --ignore-src -y

      - name: Build
        run: |
          source "/opt/ros/$ROS_DISTRO/setup.bash"
          colcon build
          source install/setup.bash
          ros2 run kinect2_kde_unwrap kinect2-kde install

      - name: Test
        run: |
          git config --global --add safe.directory "$PWD/src/kinect2_kde_unwrap"
          source install/setup.bash
          colcon test --event-handlers console_direct+ --return-code-on-test-failure
