<?xml version="1.0" encoding="UTF-8"?>
<!-- For ROS limited to localhost. ROS then adds its own UDP transport; one here would undo the limit. -->
<profiles xmlns="http://www.eprosima.com/XMLSchemas/fastRTPS_Profiles">
  <transport_descriptors>
    <transport_descriptor>
      <transport_id>kinect2_shm</transport_id>
      <type>SHM</type>
      <segment_size>67108864</segment_size>
    </transport_descriptor>
  </transport_descriptors>
  <participant profile_name="kinect2" is_default_profile="true">
    <rtps>
      <userTransports>
        <transport_id>kinect2_shm</transport_id>
      </userTransports>
      <useBuiltinTransports>false</useBuiltinTransports>
      <!-- A new process often misses the reply to its first discovery message, and then waits
           for the next announcement. The default period is 3 s. -->
      <builtin>
        <discovery_config>
          <leaseAnnouncement><sec>0</sec><nanosec>500000000</nanosec></leaseAnnouncement>
        </discovery_config>
      </builtin>
    </rtps>
  </participant>
</profiles>
