"""What a robot needs of the depth: the floor, hazards and free space. No ROS here."""
