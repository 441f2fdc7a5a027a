"""What a robot needs from a depth frame: obstacles, free space and a laser scan. No ROS here."""
