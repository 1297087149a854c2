@id("read-sensors")
permit (principal, action == Action::"read", resource is Sensor);
